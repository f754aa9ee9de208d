"""What a message about an MSM advises is accepted, is quiet, and gives the right number."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from checks.simulated import cohort
from cohorts import close
from remedies import advised

from calmsm import fit_msm, fit_weights
from calmsm.analysis.msm import regime_terms

KEYS = {"id": "id", "time": "visit"}
D = cohort()
D = D.assign(
    high=np.where(D["y"] > 0, "raised", "normal"),
    up=1 * (D["y"] > 0),
    k=D["id"] % 3,
    alive=1 - D["death"],
    both=D["transplant"] | D["death"] & D["id"] % 2,
    before=D.groupby("id")["a"].shift(fill_value=0),
    alone=np.where(D["id"] == 0, 2, D["sex"]),
)
LOGIT = {"family": "binomial"}
COX = "Surv(start, stop, death) ~ "
ON = {"on": {"a": 1}}
HAZARD = D[D["a"] == 1].groupby("visit")["death"].mean()
RISK = 1 - (1 - HAZARD).cumprod()


def fit(formula, data=D, **options):
    return fit_msm(formula, **{"data": data} | KEYS | options)


def curve(formula, data=D, regime=ON, ask=(), **options):
    return fit(formula, data, **options).predict_regimes(regime, **dict(ask))["estimate"]


def logit(formula, data=D):
    return smf.logit(formula, data).fit(disp=0).params


def ols(formula, data=D):
    return smf.ols(formula, data).fit().params


def cox(terms):
    return (
        smf.phreg(f"stop ~ {terms}", D, status="death", entry=D["start"] + 0.5, ties="efron")
        .fit()
        .params
    )


TRIALS = pd.concat([D.assign(hit=1 * (D["k"] > each)) for each in (0, 1)])
# The slip and its options, the words of its message, the remedy and its options, and the estimates.
# fmt: off
FITS = [
    ("~ a", {}, "outcome on its left side", "y ~ a", {}, ols("y ~ a")),
    (COX + "a", LOGIT, "takes no family", COX + "a", {}, cox("a")),
    ("y ~ a + strata(k)", {}, r"Use (factor)", "y ~ {}(k) + a", {}, ols("y ~ C(k) + a")),
    ("up ~ a", {"family": "binomial(logit)", "link": "probit"}, "link once", "up ~ a",
     {"family": "binomial(logit)"}, logit("up ~ a")),
    ("cbind(k, 2 - k) ~ a", {}, "needs family='binomial'", "cbind(k, 2 - k) ~ a", LOGIT,
     logit("hit ~ a", TRIALS)),
    ("cbind(k) ~ a", LOGIT, "with two counts", "cbind(k, 2 - k) ~ a", LOGIT,
     logit("hit ~ a", TRIALS)),
    ("y ~ a", {"corstr": "ar1"}, "use 'independence'", "y ~ a", {"corstr": "independence"},
     ols("y ~ a")),
    ("Surv(death) ~ a", {}, r"Write (Surv\(start, stop, )", "{}death) ~ a", {}, cox("a")),
    ("Surv(start, stop, death, type='right') ~ a", {}, "must be ('.*') or",
     "Surv(start, stop, death, type={}) ~ a", {}, cox("a")),
    ("Surv(start, stop, death, type='right') ~ a", {}, r"or ('.*')\.",
     "Surv(start, stop, death, type={}) ~ a", {}, cox("a")),
    ("high ~ a", {}, "use family='binomial'", "high ~ a", LOGIT, logit("up ~ a")),
    ("y ~ a", {"family": "poisson"}, "another family", "y ~ a", {"family": "gaussian"},
     ols("y ~ a")),
    ("y ~ a + factor(alone)", {"cov_type": "cr3"}, "cov_type='robust' fits",
     "y ~ factor(alone) + a", {"cov_type": "robust"}, ols("y ~ C(alone) + a")),
    ("y ~ a + factor(alone)", {"cov_type": "cr3"}, "Merge its levels", "y ~ a + pmin(alone, 1)",
     {"cov_type": "cr3"}, ols("y ~ a + np.minimum(alone, 1)")),
    ("death ~ a", {"competing": "transplant"}, "family='binomial' on a row", "death ~ a",
     LOGIT | {"competing": "transplant"}, logit("death ~ a")),
]
# fmt: on


@pytest.mark.parametrize(("slip", "options", "words", "remedy", "then", "expected"), FITS)
def test_a_remedy_gives_the_estimates(slip, options, words, remedy, then, expected):
    said = advised(words, fit, slip, **options)
    close(fit(remedy.format(*said), **then).params, expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("slip", "words", "events"),
    [
        ("both", "pass competing='(.*)'", ["transplant"]),
        (["transplant", "lost"], "as 'transplant (.) other", ["transplant", "lost"]),
    ],
)
def test_competing_events_give_the_cumulative_incidence(slip, words, events):
    formula = "death ~ a * factor(visit)"
    (said,) = advised(words, fit, formula, competing=slip, **LOGIT)
    ends = D[D["a"] == 1].groupby("visit")[["death", *events]].mean().sum(axis=1)
    expected = (HAZARD * (1 - ends).cumprod().shift(fill_value=1)).cumsum()
    competing = said if slip == "both" else f" {said} ".join(events)
    close(curve(formula, competing=competing, **LOGIT), expected, rtol=1e-5)


def after_death(**columns):
    """Some who die have the rest of their visits too."""
    dead = D[(D["death"] == 1) & (D["visit"] < 3)].assign(**columns)
    later = dead.assign(visit=dead["visit"] + 1, start=dead["stop"], stop=dead["stop"] + 1)
    return pd.concat([D, later]).sort_values(["id", "visit"], ignore_index=True)


@pytest.mark.parametrize(
    ("data", "options", "words"),
    [
        (after_death(death=0), {}, "remove the rows after the event"),
        (after_death(), {"ask": {"quantity": "risk"}}, "remove the rows after the first 1"),
        (after_death(death=0), {"ask": {"quantity": "risk"}}, "remove the rows after it"),
        (after_death(death=0), {"competing": "transplant"}, "remove the rows after a patient's"),
    ],
)
def test_rows_after_an_event_are_removed(data, options, words):
    formula = "death ~ a * factor(visit)"
    advised(words, curve, formula, data, **LOGIT, **options)
    earlier = data.groupby("id")["death"].cumsum() - data["death"]
    close(curve(formula, data[earlier == 0], **LOGIT), RISK, rtol=1e-5)


def test_a_flag_on_every_row_is_kept_on_the_last():
    data = D.assign(death=D.groupby("id")["death"].transform("max"))
    advised(
        "make it 1 only on the row of the event", curve, "death ~ a * factor(visit)", data, **LOGIT
    )
    data["death"] *= ~data["id"].duplicated(keep="last")
    close(curve("death ~ a * factor(visit)", data, **LOGIT), RISK, rtol=1e-5)


def test_a_column_that_a_regime_leaves_unset():
    expected = ols("y ~ a + before") @ np.array([[1, 1, 0], *[[1, 1, 1]] * 3]).T
    advised(r"Set it in the regime, or .* such as lag\(art\)", curve, "y ~ a + before")
    close(curve("y ~ a + before", regime={"on": {"a": 1, "before": [0, 1, 1, 1]}}), expected)
    close(curve("y ~ a + lag(a, fill=0)"), expected)


@pytest.mark.parametrize(
    ("regime", "words"),
    [
        ({"on": 1}, "must set columns"),
        ({"on": {"sex": 1}}, "Set the treatment columns among 'a'"),
        ({"on": {"a": [1, 1]}}, "Give one, or one for each of the 4 visits"),
        ({"on": {"a": [1, 1, None, 1]}}, "Give a value for every visit"),
    ],
)
def test_a_regime_is_spelled_out(regime, words):
    advised(words, curve, "y ~ a", regime=regime)
    close(curve("y ~ a", regime={"on": {"a": [1, 1, 1, 1]}}), [D["y"][D["a"] == 1].mean()] * 4)


def test_regimes_are_given_the_visits():
    formula = "death ~ a * factor(visit)"
    advised("pass time= to fit_msm", curve, formula, time=None, **LOGIT)
    days = D.assign(day=D["visit"] + D["id"] / 1e3)
    advised(
        "number the visits, and pass that as time=", curve, "death ~ a", days, time="day", **LOGIT
    )
    advised("leave time_scale out", curve, formula, ask={"time_scale": "surv"}, **LOGIT)
    close(curve(formula, **LOGIT), RISK, rtol=1e-5)


def test_a_term_that_the_baseline_hazard_absorbs_is_simplified():
    data = D.assign(a=D["a"] * (D["visit"] > 0))
    ask = {"time_scale": "surv"}
    formula = COX + "factor(a):factor(visit)"
    advised("Simplify that term", curve, formula, data, ask=ask)
    ratio = np.exp(fit(COX + "a", data).params["a"])
    on, off = (curve(COX + "a", data, {"own": {"a": a}}, ask) for a in (1, 0))
    close(1 - on, (1 - off) ** ratio)


def test_a_prediction_for_a_pattern_that_occurs():
    data = D.query("a == 0 or sex == 0")
    model = fit("y ~ a * sex", data)
    advised("Simplify the MSM, or predict for patterns that occur", model.predict, D)
    close(model.predict(data), data.groupby(["a", "sex"])["y"].transform("mean"))
    close(fit("y ~ a + sex", data).predict(D), smf.ols("y ~ a + sex", data).fit().predict(D))


def test_fewer_regimes_at_a_time():
    many = {dose: {"a": dose} for dose in np.linspace(0, 1, 20)}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(regime_terms, "REGIME_CELLS", 1)
        model = fit("y ~ a * first(x)")
        advised("fewer regimes at a time", model.predict_regimes, many)
        found = model.predict_regimes(ON)["estimate"]
    data = D.assign(x=D.groupby("id")["x"].transform("first"))
    first = data.drop_duplicates("id").assign(a=1)
    close(found, [smf.ols("y ~ a * x", data).fit().predict(first).mean()] * 4)


MODEL = KEYS | {"denominator": "a ~ x", "event": "death"}


def test_sensitivity_takes_ones_own_weights_as_initial():
    own = fit("y ~ a", weights="w")
    advised("as initial=, with calibrate=False", own.sensitivity, [0])
    model = fit_msm("y ~ a", fit_weights(D, **MODEL, initial="w", calibrate=False))
    expected = smf.wls("y ~ a", D, weights=D["w"]).fit().params
    close(model.sensitivity([0])["estimate"], expected)


@pytest.mark.parametrize(
    ("options", "words", "remedy"),
    [
        ({"family": "binomial", "link": "probit"}, "Fit family='gaussian'", {}),
        ({"family": "binomial", "link": "identity", "cov_type": "stacked"}, "Use that",
         {"cov_type": "stacked"}),
        ({"family": "binomial", "link": "identity", "cov_type": "stacked"}, "another cov_type",
         {"family": "binomial", "link": "identity"}),
    ],
)  # fmt: skip
def test_sensitivity_of_a_difference(options, words, remedy):
    weights = fit_weights(D, **MODEL)
    advised(words, fit_msm("up ~ a", weights, **options).sensitivity, [0])
    expected = smf.wls("up ~ a", D, weights=weights.weights).fit().params
    close(fit_msm("up ~ a", weights, **remedy).sensitivity([0])["estimate"], expected)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("up ~ a", LOGIT),
        ("k ~ a", {"family": "poisson"}),
        ("exp(y) ~ a", {"family": "gamma", "link": "log"}),
        ("exp(y) ~ a", {"link": "log"}),
        ("death ~ a", {"family": "binomial", "link": "cloglog"}),
        (COX + "a", {}),
    ],
)
def test_every_ratio_that_is_sent_to_evalue_has_one(formula, options):
    model = fit(formula, **options)
    advised(r"Use evalue\(\) for its ratios", model.sensitivity, [0])
    close(model.evalue()["estimate"], np.exp(model.params["a"]))


def test_sensitivity_of_a_stacked_fit_after_the_jackknife():
    options = {"family": "binomial", "link": "identity", "cov_type": "stacked"}
    model = fit_msm("up ~ a", fit_weights(D[D["id"] < 60], **MODEL), **options)
    advised(r"or jackknife\(\)", model.sensitivity, [0])
    close(model.jackknife().sensitivity([0])["estimate"], model.params)


@pytest.mark.parametrize("family", ["ordinal", "sequential"])
def test_sensitivity_of_ordered_levels(family):
    data = D.assign(dose=D["a"] + D["up"].to_numpy()[::-1])
    model = MODEL | {"denominator": "dose ~ x"}
    unordered = fit_msm("y ~ dose", fit_weights(data, **model, family="multinomial"))
    advised(f"'{family}'", unordered.sensitivity, [0])
    ordered = fit_msm("y ~ dose", fit_weights(data, **model, family=family))
    close(ordered.sensitivity([0])["estimate"], ordered.params)


def test_a_line_of_time_in_place_of_a_visit_without_events():
    data = D.assign(death=D["death"] * (D["visit"] != 1))
    advised("four visits or fewer a straight line", fit, "death ~ a + factor(visit)", data, **LOGIT)
    close(fit("death ~ a + visit", data, **LOGIT).params, logit("death ~ a + visit", data))
