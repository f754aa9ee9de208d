"""What a message about a formula advises is accepted, is quiet, and gives the right number."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from cohorts import close
from remedies import advised
from scipy import special

import calmsm
from calmsm import design_matrix, emulate_trial, fit_curves, fit_msm, fit_weights
from calmsm.ipw import ipwtm

KEYS = {"id": "id", "time": "visit"}
START = {**KEYS, "event": "death", "assignment": "initiation"}
TRIAL = {**START, "strategies": {"now": 1, "never": 0}, "calibrate": False}


def cohort():
    data = calmsm.datasets.simulate_trial(200, visits=4, seed=1)
    random = np.random.default_rng(1)
    rows = len(data)
    return data.assign(
        y=random.normal(size=rows),
        x=random.uniform(0.1, 0.9, rows),
        a=random.integers(2, size=rows),
        b=random.integers(2, size=rows),
        k=random.choice([2, 3, 4], rows),
        arm=random.choice(["drug", "none"], rows),
        entry=data["age"].where(data["visit"] == 0),
        gappy=data["cd4"].mask((data["visit"] == 2) & (data["id"] % 5 == 0)),
        # Once held in single precision, where 36.6 is 36.599998.
        fever=random.choice(np.float32([36.4, 36.6, 37.3]), rows).astype(float),
        trace=random.choice([(0.1 + 0.2) * 1e-7, 6e-8], rows),
        day=pd.Timestamp("2020-01-01") + pd.to_timedelta(data["age"], "D"),
        **{"cd4%": data["cd4"] / 20},
    )


D = cohort()
BY = D.groupby("id")
REPEAT = r"measurement, (lag.*) repeats"
# The slip, the words of its message, the remedy with what they capture, and the column by hand.
IN_EVERY_PLACE = [
    ("cumsum(x)", r"Use (.*)\.", "{}", BY["x"].cumsum()),
    ("I(fever >= 36.6)", r"as in (\w+)\(x, (\d+)\)", "I({}(fever, {}) >= 36.6)", D["fever"] > 36.5),
]
IN_A_MODEL = [
    ("lag(a)", r"that is (.*);", "{}", BY["a"].shift(fill_value=0)),
    ("lag(cd4, 2)", REPEAT, "{}", BY["cd4"].shift(2).fillna(BY["cd4"].transform("first"))),
    ("log(entry)", r"write (.*)\.", "log({})", np.log(D["age"])),
    ("log(gappy)", r"(locf\S*) carries", "log({})", np.log(BY["gappy"].ffill())),
]
OTHERS = [
    ("entry", r"write (.*)\.", "{}", D["age"]),
    ("lag(arm)", r"whichever of 'drug', (.*) means untreated", "lag(arm, fill={})",
     BY["arm"].shift() != "drug"),
    ("lag(arm, fill=0)", r"label here: 'drug', (.*)\.", "lag(arm, fill={})",
     BY["arm"].shift() != "drug"),
    ("diff(x)", r"Use (.*)\.", "{}", BY["x"].diff()),
    ("x.shift(2)", r"use (lag\(x, )k", "{}2)", BY["x"].shift(2)),
    ("x.cumsum()", r"Use (.*)\.", "{}", BY["x"].cumsum()),
    ("cumprod(x)", r"Use (.*)\.", "{}", BY["x"].cumprod()),
    ("cumany(a)", r"Use (ever)\(x\)", "{}(a)", BY["a"].cummax()),
    ("ln(x)", r"use (.*)\.", "{}", np.log(D["x"])),
    ("expit(x)", r"use (.*)\.", "{}", special.expit(D["x"])),
    ("logit(x)", r"use (.*)\.", "{}", special.logit(D["x"])),
    ("cummax(a)", r"For a flag, use (ever)\(x\)", "{}(a)", BY["a"].cummax()),
    ("sum(a, b)", r"use (.*)\.", "{}", D["a"] + D["b"]),
    ("sqr(x)", r"mean '(.*)'", "{}(x)", np.sqrt(D["x"])),
    ("a.astype(int)", r"use (as.numeric)", "{}(a)", D["a"]),
    ("I((k > 2).astype(int))", r"Use (as.numeric)", "{}(k > 2)", D["k"] > 2),
    ("I(trace > 3e-8)", r"as in (\w+)\(x, (\d+)\)", "I({}(trace, {}) > 3e-8)", D["trace"] > 4e-8),
    ("x^2", r"write (.*)\.", "{}", D["x"] ** 2),
    ("x^0.5", r"inside (I)\(\)", "{}(x^0.5)", D["x"] ** 0.5),
    ("x / 2", r"inside (I)\(\)", "{}(x / 2)", D["x"] / 2),
    ("x * 1", r"inside (I)\(\)", "{}(x * 1)", D["x"]),
    ("log(x:k)", r"use '(.)'", "log(x {} k)", np.log(D["x"] * D["k"])),
    ("a | b", r"write (.*)\.", "{}", D["a"] | D["b"]),
    ("(a | b)", r"use (.*)\.", "{}", D["a"] | D["b"]),
    ("I(~a & b)", r"use '(.)'", "I({}a & b)", (1 - D["a"]) & D["b"]),
    ("I(2 < k < 4)", r"with '(.)'", "I(2 < k {} k < 4)", D["k"] == 3),
    ("I((k + 1) = 4)", r"write '(==)'", "I((k + 1) {} 4)", D["k"] == 3),
    ("I(arm == \u2018drug\u2019)", "straight quotes", "I(arm == 'drug')", D["arm"] == "drug"),
    ("cd4% + 2@", "`backticks`", "`cd4%`", D["cd4%"]),
    ("x[1]", r"use (first\(x\))", "{}", BY["x"].transform("first")),
    ("cum(arm)", r"as in (.*)\.", "{}", (D["arm"] == "drug").groupby(D["id"]).cumsum()),
    ("max(x, 0.5)", r"use (pmax)", "{}(x, 0.5)", D["x"].clip(lower=0.5)),
    ("min(a, b)", r"use (pmin)", "{}(a, b)", D["a"] & D["b"]),
    ("rowMeans(a)", r"as in (.*)\.", "{}", (D["a"] + D["b"]) / 2),
    ("rowSums(c(a, b))", r"use (cbind)", "rowSums({}(a, b))", D["a"] + D["b"]),
    ("I(k == c(2, 4))", r"use (%in%)", "I(k {} c(2, 4))", D["k"] != 3),
    ("I(x - mean(gappy, na.rm = FALSE))", "Leave na.rm out", "I(x - mean(gappy))",
     D["x"] - D["gappy"].mean()),
    ("I(factor(arm) > 'none')", r"in (ordered)\(x, levels",
     "I({}(arm, levels = c('none', 'drug')) > 'none')", D["arm"] == "drug"),
    ("I(x * nlevels(arm))", r"Write levels\((factor)", "I(x * nlevels({}(arm)))", 2 * D["x"]),
    ("as.vector(factor(arm))", r"write (as.character)", "{}(factor(arm))", D["arm"] == "none"),
    ("difftime(day, '2020-01-01')", r"('weeks')", "difftime(day, '2020-01-01', units = {})",
     D["age"] / 7),
    ("relevel(factor(k), 3)", r"as in (.*)\.", "relevel(factor(k), {})",
     [D["k"] == 2, D["k"] == 4]),
    ("factor(k, levels = 4:3)", "List every value", "factor(k, levels = 4:2)",
     [D["k"] == 3, D["k"] == 2]),
    ("C(k, contr.sum(contrasts = FALSE))", r"add '(- 1)'", "C(k, contr.sum) {}",
     [D["k"] == level for level in (2, 3, 4)]),
    ("rcs(a)", r"use (factor)\(\)", "{}(a)", D["a"]),
    ("ns(a, knots = 1)", r"use (factor)\(\)", "{}(a)", D["a"]),
    ("ns(a, knots = 2)", r"use (factor)\(\)", "{}(a)", D["a"]),
    ("cut(k, quantile(k), include.lowest = TRUE)", r"need (unique)",
     "cut(k, {}(quantile(k)), include.lowest = TRUE)", D["k"] == 4),
    ("interaction(ifelse(a, 'p.q', 'p'), ifelse(a, 'r', 'q.r'))", r"such as (.*)\.",
     "interaction(ifelse(a, 'p.q', 'p'), ifelse(a, 'r', 'q.r'), drop = TRUE, {})", D["a"]),
]  # fmt: skip


def table(rows):
    names = ("slip", "words", "remedy", "right")
    return pytest.mark.parametrize(names, rows, ids=[row[0] for row in rows])


def columns(term):
    return design_matrix(f"~ {term}", D, **KEYS).drop(columns="Intercept", errors="ignore")


def in_msm(term, data):
    return fit_msm(f"y ~ {term}", data=data, **KEYS).params


def in_weights(term, data):
    return fit_weights(data, **START, denominator=f"art ~ {term}").weights


def in_ipw(term, data):
    call = {"denominator": f"~ {term}", "id": "id", "timevar": "visit", "type": "first"}
    return ipwtm("art", "binomial", "logit", **call, data=data).ipw_weights


def in_eligibility(term, data):
    rule = f"{term} > 0.5 & lag(art, fill=0) == 0"
    return emulate_trial(data, **TRIAL, denominator="art ~ cd4", eligible=rule).weights


def in_curves(term, data):
    formula = f"Surv(visit, visit + 1, death) ~ I({term} > mean({term}))"
    return fit_curves(formula, data=data, **KEYS).table([2])["risk"]


def follow(place, slip, words, remedy, right):
    term = remedy.format(*advised(words, place, slip, D))
    close(place(term, D), place("made", D.assign(made=right * 1.0)))


@table(IN_EVERY_PLACE)
@pytest.mark.parametrize("place", [in_msm, in_weights, in_eligibility, in_curves])
def test_a_remedy_holds_wherever_the_term_stands(place, slip, words, remedy, right):
    follow(place, slip, words, remedy, right)


@table(IN_A_MODEL)
@pytest.mark.parametrize("place", [in_msm, in_weights, in_ipw])
def test_a_remedy_for_a_missing_term(place, slip, words, remedy, right):
    follow(place, slip, words, remedy, right)


@table(OTHERS)
def test_a_remedy_gives_the_column(slip, words, remedy, right):
    term = remedy.format(*advised(words, in_msm, slip, D))
    close(columns(term).T, np.atleast_2d(right))


@pytest.mark.parametrize("name", ["cummin", "rowMax", "rollmean", "rank", "last"])
def test_another_function_is_not_offered_for_a_misspelling(name):
    advised(r"no function '\w+'\. Check its spelling, or make the column", columns, f"{name}(x)")


@pytest.mark.parametrize(("special", "remedy"), [("strata", "factor"), ("offset", "plain term")])
def test_a_weight_model_takes_a_special_terms_column(special, remedy):
    advised(remedy, in_weights, f"{special}(a)", D)
    close(in_weights("factor(a)", D), in_weights("a", D))


def test_the_callers_logit_is_used():
    logit = special.logit  # noqa: F841
    close(design_matrix("~ 0 + logit(x)", D).squeeze(), np.log(D["x"] / (1 - D["x"])))


def test_a_baseline_keeps_as_many_visits_as_the_lag_reads():
    call = {**KEYS, "denominator": "a ~ lag(x, 2)", "calibrate": False}
    (visits,) = advised(r"baseline= to keep each patient's first (\d)", fit_weights, D, **call)
    weights = fit_weights(D, **call, baseline=int(visits) - 1).weights
    rows = D.assign(before=BY["x"].shift(2)).query("visit >= 2")
    own, plain = (smf.logit(f, rows).fit(disp=0).predict() for f in ("a ~ before", "a ~ 1"))
    ratio = pd.Series(np.where(rows["a"], plain / own, (1 - plain) / (1 - own)), rows.index)
    close(weights[rows.index], ratio.groupby(rows["id"]).cumprod())


def test_the_interaction_offered_for_tt_finds_no_change_in_a_constant_effect():
    random = np.random.default_rng(1)
    ends = random.exponential(5, 1500)
    people = {"id": range(1500), "art": random.integers(2, size=1500), "death": ends < 6}
    people = pd.DataFrame(people).assign(stop=ends.clip(max=6))
    rows = calmsm.split_followup(people, id="id", stop="stop", every=1, events="death")
    left = "Surv(start, stop, death) ~ art + "
    (term,) = advised(r"such as (\S+)\.", fit_msm, left + "tt(art)", data=rows, **KEYS)
    assert fit_msm(left + term, data=rows, **KEYS).pvalues.min() > 0.05


@pytest.mark.parametrize("term", ["extra", "frame$extra"])
def test_a_column_is_added_before_the_weights_are_fitted(term):
    extra = D["age"].to_numpy() ** 2
    frame = D.assign(extra=extra)
    words = "before you fit the weights"
    for weigh in (fit_weights, emulate_trial):
        call = {**(START if weigh is fit_weights else TRIAL), "denominator": "art ~ cd4"}
        with pytest.raises(calmsm.FormulaError, match=words):
            fit_msm(f"y ~ {term}", weigh(D, **call))
        weights = weigh(frame, **call)
        close(fit_msm("y ~ extra", weights).params, fit_msm("y ~ I(age^2)", weights).params)


@pytest.mark.parametrize(
    ("place", "slip", "words"),
    [
        (in_msm, "art + (1 | site)", r"with (cluster\(site\)) in the MSM"),
        (in_weights, "x + cluster(site)", r"(?s)Move it to the formula of fit_msm.*\+ (\S+)"),
    ],
)
def test_a_site_goes_into_the_msms_cluster(place, slip, words):
    data = D.assign(site=D["id"] % 20)
    (term,) = advised(words, place, slip, data)
    fit = fit_msm(f"y ~ art + {term}", data=data, **KEYS, cov_type="robust")
    options = {"groups": data["site"], "use_correction": False}
    close(fit.bse, smf.ols("y ~ art", data).fit(cov_type="cluster", cov_kwds=options).bse)


def test_what_is_carried_to_new_data():
    def centre(x):
        return x - x.mean()

    rows = D[:3]
    advised(r"a built-in such as scale\(\)", fit_msm("y ~ centre(x)", data=D, **KEYS).predict, rows)
    right = smf.ols("y ~ x", D).fit().predict(rows)
    fit = fit_msm("y ~ scale(x)", data=D, **KEYS)
    close(fit.predict(rows), right)
    plain = fit_msm("y ~ x", data=D, **KEYS)
    advised("same codes as in the fit", plain.predict, rows.assign(x="high"))
    close(plain.predict(rows), right)
