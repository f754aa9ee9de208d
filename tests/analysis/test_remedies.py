"""What a message about a treatment, an outcome or a failed fit advises gives the right number."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from cohorts import close
from remedies import advised, check_trial, logit_weights, slip_cohort, table

import calmsm
from calmsm import emulate_trial, fit_curves, fit_msm, fit_weights

D = slip_cohort()
KEYS = {"id": "id", "time": "visit"}
PLAIN = {**KEYS, "event": "death", "calibrate": False, "data": D}
STARTS = {"assignment": "initiation"}
STOPPED = {"data": D.assign(off=1 - D["on"]), "denominator": "off ~ x", **STARTS}
LABELLED = D.assign(art=pd.Categorical(D["art"], [1, 0]))
RARE = D.assign(rare=(D["id"] < 30) & (D["a"] == 1))
SURVEY = D.assign(first=D.groupby("id")["w"].transform("first"))
# The slip, the words of its message, what the remedy changes, and the model by hand.
WEIGHTS = [
    ({"denominator": "art ~ x + lag(art, fill=0)"}, "ever stops.*pass assignment='initiation'",
     STARTS, ("art ~ x", "had_art == 0")),
    ({"denominator": "art ~ x + had_art", "data": LABELLED}, "No patient ever stops", STARTS,
     ("art ~ x", "had_art == 0")),
    ({"denominator": "on ~ x + lag(on, fill=1)"},
     "only ever stop.*1 where it is '0', and model that, with assignment='initiation'", STOPPED,
     ("art ~ x", "had_art == 0")),
    ({"denominator": "on ~ x", **STARTS}, "only ever stop.*1 where it is '0', and model that",
     STOPPED, ("art ~ x", "had_art == 0")),
    ({"denominator": "fixed ~ x + lag(fixed, fill=0)"}, "'once', and leave its history out",
     {"denominator": "fixed ~ x", "assignment": "once"}, ("fixed ~ x", "visit == 0")),
    ({"denominator": "a ~ x + rare", "data": RARE}, "Remove the term", {"denominator": "a ~ x"},
     ("a ~ x",)),
    ({"denominator": "a ~ z", "link": "log", "data": D.assign(z=D["a"] + D["x"])},
     "try the default link", {"link": None}, ("a ~ I(a + x)",)),
    ({"denominator": "a ~ x", "data": D.assign(death=D["death"] + 1)},
     "1 where it is 2 and 0 where it is 1", {"data": D}, ("a ~ x",)),
]  # fmt: skip


@table("slip words remedy model", WEIGHTS)
def test_a_remedy_gives_the_weights(slip, words, remedy, model):
    advised(words, fit_weights, **PLAIN | slip)
    weights = fit_weights(**PLAIN | slip | remedy)
    close(weights.weights, logit_weights(D, *model))


@table("slip words remedy model", WEIGHTS)
def test_a_remedy_gives_the_weights_of_a_trial(slip, words, remedy, model):
    call = PLAIN | {"strategies": {"never": 0, "always": 1}}
    advised(words, emulate_trial, **call | slip)
    check_trial(emulate_trial(**call | slip | remedy), D, *model)


def test_the_strategy_of_0_stays_on_treatment():
    call = PLAIN | {"strategies": {"stay": 0, "stop": 1}}
    words = "strategies then set the new column, so 0 is staying on treatment"
    advised(words, emulate_trial, **call, denominator="on ~ x + lag(on, fill=1)")
    rows = emulate_trial(**call | STOPPED).data
    assert rows["on"].equals((rows["strategy"] == "stay").astype(int))


def test_the_msm_keeps_the_treatment_whose_stop_is_modelled():
    right = smf.wls("y ~ on", D, weights=logit_weights(D, "art ~ x", "had_art == 0")).fit()
    close(fit_msm("y ~ on", fit_weights(**PLAIN | STOPPED)).params, right.params)


def test_a_treatment_from_the_baseline_row_is_modelled_there():
    words = "pass assignment='once' and baseline=None, and leave its history out"
    advised(words, fit_weights, **PLAIN, denominator="fixed ~ x + lag(fixed)", baseline=0)
    weights = fit_weights(**PLAIN, denominator="fixed ~ x", baseline=None, assignment="once")
    close(weights.weights, logit_weights(D, "fixed ~ x", "visit == 0"))


def test_weights_that_change_over_time_replace_those_of_the_models():
    call = PLAIN | {"denominator": "a ~ x", "data": SURVEY}
    words = "one survey weight per patient.*to fit_weights as initial=, where they replace"
    advised(words, fit_weights, **call, sample_weights="w")
    advised(words, emulate_trial, **call, strategies={"all": 1, "none": 0}, sample_weights="w")
    close(fit_weights(**call, initial="w").weights, D["w"])
    right = smf.glm("a ~ x", D, family=sm.families.Binomial(), var_weights=SURVEY["first"]).fit()
    close(fit_weights(**call, sample_weights="first").models["denominator"].params, right.params)


def test_rows_without_a_weight_are_dropped():
    data = D.assign(w=D["w"].mask(D["id"] < 9))
    advised("pass missing='drop'", fit_msm, "y ~ a", "w", data=data, **KEYS)
    rest = data.dropna()
    right = smf.wls("y ~ a", rest, weights=rest["w"]).fit().params
    close(fit_msm("y ~ a", "w", data=data, **KEYS, missing="drop").params, right)


def people():
    """One row each. Site 0 is small: nobody there has `none`, and everybody has `every`."""
    data = D.query("visit == 0").reset_index(drop=True)
    random = np.random.default_rng(2)
    site = np.where(data["id"] < 8, 0, 1 + data["id"] % 2)
    days = random.integers(1, 400, 300)
    entry = pd.Timestamp("2020-01-01") + pd.to_timedelta(random.integers(300, size=300), "D")
    return data.assign(
        site=site,
        none=1 * ((data["k"] == 1) & (site > 0)),
        every=1 * ((data["k"] == 1) | (site == 0)),
        days=days,
        entry=entry,
        end=entry + pd.to_timedelta(days, "D"),
        cause=data["grade"].mask(data["k"] == 0),
        CNSR=data["k"],
    )


P = people()


def glm(formula, family, link=None):
    family = getattr(sm.families, family)(link and getattr(sm.families.links, link)())
    return smf.glm(formula, P, family=family).fit(cov_type="HC0", tol=1e-12)


@pytest.mark.filterwarnings("ignore:The .* link function does not respect")
@table(
    "left family link words other",
    [
        ("none", "binomial", "identity", "use family='(.*)', which also gives diff", "Gaussian"),
        ("none", "poisson", "identity", "use family='(.*)', which also gives diff", "Gaussian"),
        ("every", "binomial", "log", "use family='(.*)', which also gives risk r", "Poisson"),
    ],
)
def test_a_fit_at_the_edge_keeps_its_measure(left, family, link, words, other):
    formula = f"{left} ~ a + factor(site)"
    call = {"data": P, "cov_type": "robust"}
    words = f"Merge such a level.*{words}"
    (offered,) = advised(words, fit_msm, formula, **call, family=family, link=link)
    fit = fit_msm(formula, **call, family=offered)
    right = glm(f"{left} ~ a + C(site)", other)
    close([fit.params["a"], fit.bse["a"]], [right.params["a"], right.bse["a"]], 1e-5)
    merged = fit_msm(f"{left} ~ a + I(site == 2)", **call, family=family, link=link)
    right = glm(f"{left} ~ a + I(site == 2)", family.title(), link.title())
    close(merged.params["a"], right.params["a"], 1e-5)


def test_counts_of_trials_are_offered_no_other_family():
    words = r"Merge such a level with another\. The default link would give odds ratios"
    formula = "cbind(none, 2 - none) ~ a + factor(site)"
    advised(words, fit_msm, formula, data=P, family="binomial", link="identity")


def logistic(left, data=P):
    return fit_msm(f"{left} ~ a", data=data, family="binomial").params


def cox(left, data=P):
    return fit_msm(f"Surv(days, {left}) ~ a", data=data).params


def curves(left, data=P):
    return fit_curves(f"Surv(days, {left}) ~ a", data=data).table([200])["risk"]


# Where the outcome stands, the slip, the words that capture the remedy, and the flag by hand.
OUTCOMES = [
    (logistic, "k", r"as in (k == 1) for one", P["k"] == 1),
    (logistic, "k", r"or (k != 0) for all but one", P["k"] != 0),
    (logistic, "CNSR", r"write (CNSR == 0)", P["k"] == 0),
    (logistic, "grade", r"such as (.*);", P["k"] == 0),
    (logistic, "cause", r"write (\S+) for any event", P["k"] != 0),
    *(
        (place, *row)
        for place in (cox, curves)
        for row in [
            ("cause", r"write (\S+) for any event", P["k"] != 0),
            ("cause", r"event, or (.*) for one cause", P["k"] == 2),
            ("cause == 'low'", r"instead, write (.*?)\. Otherwise", P["k"] == 1),
            ("CNSR", r"write (CNSR == 0) in Surv", P["k"] == 0),
        ]
    ),
    (curves, "k", r"For any event write (.*)\.", P["k"] != 0),
    (cox, "k", r"as in Surv\(\.\.\., (k == 1)\)", P["k"] == 1),
    (cox, "I(none * 3)", r"as in Surv\(\.\.\., (.*)\) if", P["none"]),
]


@table("place slip words flag", OUTCOMES)
def test_the_event_is_written_as_advised(place, slip, words, flag):
    (left,) = advised(words, place, slip)
    close(place(left), place("made", P.assign(made=flag * 1)))


@pytest.mark.parametrize(
    ("slip", "words"), [("k", r"write (factor\(k\))"), ("cause", r"in fit_curves, (.*) gives")]
)
def test_the_risk_of_each_cause(slip, words):
    (left,) = advised(words, curves, slip)
    # With no censoring before the end, a risk is a proportion.
    data = P.assign(days=P["days"].where(P["k"] > 0, 400))
    right = [
        ((P["k"] == k) & (P["days"] <= 200))[P["a"] == a].mean() for a in (0, 1) for k in (1, 2)
    ]
    close(sorted(curves(left, data)), sorted(right))


@pytest.mark.parametrize(("left", "family"), [("{}", "binomial"), ("Surv(days, {})", None)])
def test_the_competing_events_are_passed(left, family):
    call = {"data": P.assign(days=P["days"].where(P["k"] > 0, 400)), "family": family}
    words = r'(k == 1).*competing="(.*)"'
    event, competing = advised(words, fit_msm, f"{left.format('k')} ~ a", **call)
    fit = fit_msm(f"{left.format(event)} ~ a", **call, competing=competing)
    times = {} if family else {"times": [399]}
    risks = fit.predict_regimes({"none": {"a": 0}, "all": {"a": 1}}, **times)["estimate"]
    close(risks, (P["k"] == 1).groupby(P["a"]).mean(), 1e-6 if family else 0.03)


def test_yes_may_be_coded_1_and_no_2():
    data = P.assign(answer=2 - P["none"])
    advised("or the reverse if 1 means yes", logistic, "answer", data)
    close(logistic("answer == 1", data), glm("none ~ a", "Binomial").params)


def test_unknown_causes_are_removed_to_confirm_it():
    formula = "Surv(days, cause == 'low') ~ a"
    advised("remove those rows from the data", fit_msm, formula, data=P, missing="drop")
    known = P.dropna()
    right = smf.phreg("days ~ a", known, known["k"] == 1, ties="efron").fit()
    close(fit_msm(formula, data=known).params, right.params)


def test_those_without_an_event_get_their_time():
    data = P.assign(days=P["days"].where(P["none"] == 1))
    advised("Give them the time at which they were censored", cox, "none", data)
    close(cox("none"), smf.phreg("days ~ a", P, "none", ties="efron").fit().params)


def risk_by(left, data, **keys):
    return fit_curves(f"{left} ~ 1", data=data, **keys).table([200])["risk"]


@pytest.mark.parametrize("keys", [{}, {"id": "id"}, KEYS])
@pytest.mark.parametrize("slip", ["Surv(end, none)", "Surv(entry, end, none)"])
def test_time_is_counted_from_entry(slip, keys):
    (left,) = advised(r"as in (Surv\(.*none\))", risk_by, slip, P, **keys)
    survival = sm.SurvfuncRight(P["days"], P["none"])
    close(risk_by(left, P, **keys), 1 - survival.surv_prob[survival.surv_times <= 200][-1])


@pytest.mark.parametrize("slip", ["Surv(end, none)", "Surv(end - entry, none)"])
def test_dates_in_digits_are_converted(slip):
    dates = ("entry", "end")
    data = P.assign(**{name: P[name].dt.strftime("%Y%m%d").astype(int) for name in dates})
    words = r"to_datetime\(data\['end'\].astype\('(\w+)'\).astype\('(\w+)'\), format='(.*)'"
    whole, text, form = advised(words, risk_by, slip, data)
    for name in dates:
        data[name] = pd.to_datetime(data[name].astype(whole).astype(text), format=form)
    close(risk_by("Surv(end - entry, none)", data), risk_by("Surv(days, none)", P))


def test_new_rows_bring_their_history():
    fit = fit_msm("y ~ cum(a)", data=D, **KEYS)
    late = D["visit"] == 2
    advised("need 'id', 'visit', and each patient's earlier rows", fit.predict, D[["a"]])
    advised("Predict on whole histories, and select rows", fit.predict, D[late])
    right = smf.ols("y ~ total", D.assign(total=D.groupby("id")["a"].cumsum())).fit().predict()
    close(fit.predict(D)[late], right[late])


def test_a_table_of_a_function_gives_one_column():
    run = {"replicates": 30, "seed": 1, "progress": False}

    def regimes(frame):
        return fit_msm("y ~ a", data=frame).predict_regimes({"none": {"a": 0}, "all": {"a": 1}})

    def column(frame):
        return regimes(frame).set_index(["regime", "time"])["estimate"]

    rows = P[["a", "y"]]
    words = r"table.set_index\(\['regime', 'time'\]\)\['estimate'\]"
    advised(words, calmsm.bootstrap, regimes, rows, **run)
    right = calmsm.bootstrap(lambda frame: frame.groupby("a")["y"].mean(), rows, **run)
    close(calmsm.bootstrap(column, rows, **run).replicates, right.replicates)
