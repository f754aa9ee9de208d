"""What a message of fit_weights advises is accepted, is quiet, and gives the right weights."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from cohorts import close, read
from remedies import advised
from scipy.stats import norm

import calmsm
from calmsm import fit_msm, fit_weights


def cohort():
    data = calmsm.datasets.simulate_trial(300, visits=4, seed=1)
    random = np.random.default_rng(1)
    data["a"], data["b"] = random.integers(2, size=(2, len(data)))
    by = data.groupby("id")
    first = by["a"].transform("first")
    return data.assign(
        fixed=first,
        # Assigned at visit 1, after a first row on which nobody is treated.
        later=first * (data["visit"] >= 1),
        # Everyone is treated at first, except some who have no other row.
        early=np.where(by["a"].transform("size") == 1, 0, 1),
        dose=data["art"] * random.uniform(1, 2, len(data)),
        cd4_before=by["cd4"].shift(),
        b_before=by["b"].shift(),
        had_art=by["art"].shift(fill_value=0),
    )


D = cohort()
POINT = read("calibration/point.csv")
PLAIN = {"id": "id", "time": "visit", "event": "death", "calibrate": False}


def by_hand(formula, where="visit >= 0", data=D):
    """Stabilised weights from statsmodels, on the modelled rows."""
    rows = data.query(where)
    name = formula.split()[0]
    own, plain = (smf.logit(f, rows).fit(disp=0).predict() for f in (formula, f"{name} ~ 1"))
    ratio = pd.Series(np.where(rows[name], plain / own, (1 - plain) / (1 - own)), rows.index)
    return ratio.groupby(rows["id"]).cumprod() if "id" in rows else ratio


ONCE = {"assignment": "once"}
STARTS = {"assignment": "initiation"}
DOSE = {"denominator": "dose ~ cd4", "family": "gaussian", **STARTS}
A = {"denominator": "a ~ cd4"}
# The slip, the words of its message, what the remedy changes, and the models by hand.
SLIPS = [
    ({"denominator": "~ cd4"}, "'art ~ terms'", A, [("a ~ cd4",)]),
    ({"denominator": []}, "Give a formula", A, [("a ~ cd4",)]),
    ({}, "Give denominator", A, [("a ~ cd4",)]),
    ({"numerator": "~ 1"}, "Give both", A, [("a ~ cd4",)]),
    ({"denominator": ["a ~ cd4", "a ~ age"]}, "in one formula",
     {"denominator": "a ~ cd4 + age"}, [("a ~ cd4 + age",)]),
    (A | {"numerator": "b ~ 1"}, "or be left out", {"numerator": "~ 1"}, [("a ~ cd4",)]),
    (A | {"link": ["logit"] * 2}, "one value for all", {"link": "logit"}, [("a ~ cd4",)]),
    (A | {"penalty": 1}, "Leave penalty out", {"penalty": None}, [("a ~ cd4",)]),
    (A | {"time": None}, "pass time=", {"time": "visit"}, [("a ~ cd4",)]),
    ({"denominator": "a ~ b | art"}, r"write I\(a \| b\)",
     {"denominator": "a ~ I(b | art)"}, [("a ~ I(b | art)",)]),
    ({"denominator": ["a ~ b", "b ~ cd4"]}, "in the order in which they are decided",
     {"denominator": ["b ~ cd4", "a ~ b"]}, [("a ~ b",), ("b ~ cd4",)]),
    ({"denominator": ["a ~ b", "b ~ cd4"], "baseline": 0}, r"use lag\(b\)",
     {"denominator": ["a ~ lag(b)", "b ~ cd4"]},
     [("a ~ b_before", "visit > 0"), ("b ~ cd4", "visit > 0")]),
    ({"denominator": "fixed ~ lag(cd4)", "baseline": 0, **ONCE},
     r"first row, pass baseline=None, and write x in place of lag\(x\)",
     {"denominator": "fixed ~ cd4", "baseline": None}, [("fixed ~ cd4", "visit == 0")]),
    ({"denominator": "later ~ lag(cd4)", "baseline": 1, **ONCE}, "the visit before that one",
     {"baseline": 0}, [("later ~ cd4_before", "visit == 1")]),
    (DOSE, r"leave family out and write I\(dose > 0\) on the left",
     {"denominator": "I(dose > 0) ~ cd4", "family": None}, [("art ~ cd4", "had_art == 0")]),
    ({"denominator": "early ~ age", "baseline": 0, **STARTS}, "or baseline=None",
     {"baseline": None}, [("early ~ age", "visit == 0")]),
]  # fmt: skip


@pytest.mark.parametrize(("slip", "words", "remedy", "models"), SLIPS, ids=[s[1] for s in SLIPS])
def test_a_remedy_gives_the_weights(slip, words, remedy, models):
    advised(words, fit_weights, D, **PLAIN | slip)
    right = pd.concat([by_hand(*model) for model in models], axis=1).prod(axis=1)
    close(fit_weights(D, **PLAIN | slip | remedy).weights[right.index], right)


def test_a_dose_is_modelled_at_every_visit():
    data = D.assign(dose=np.random.default_rng(1).normal(D["cd4"] / 2000))
    advised("at every visit, leave assignment out", fit_weights, data, **PLAIN | DOSE)
    weights = fit_weights(data, **PLAIN, denominator="dose ~ cd4", family="gaussian").weights
    own, plain = (smf.ols(f, data).fit().resid for f in ("dose ~ cd4", "dose ~ 1"))
    ratio = norm.pdf(plain, scale=plain.std(ddof=0)) / norm.pdf(own, scale=own.std(ddof=0))
    close(weights, pd.Series(ratio).groupby(data["id"]).cumprod())


@pytest.mark.parametrize("assignment", ["every", "initiation"])
def test_an_event_without_a_treatment_moves_to_the_row_before(assignment):
    name = "a" if assignment == "every" else "art"
    dead = D.query("death == 1")
    empty = dead.assign(visit=dead["visit"] + 1, **{name: np.nan}).query("visit < 4")
    data = pd.concat([D.assign(death=D["death"].mask(D["visit"] < 3, 0)), empty], ignore_index=True)
    call = PLAIN | {"denominator": f"{name} ~ cd4", "assignment": assignment}
    advised("flag it on the patient's last row with a treatment", fit_weights, data, **call)
    right = by_hand(f"{name} ~ cd4", "visit >= 0" if assignment == "every" else "had_art == 0")
    close(fit_weights(D, **call).weights[right.index], right)


def test_no_lag_is_offered_with_one_row_for_each_patient():
    advised(r"are decided\.$", fit_weights, POINT, denominator=["a ~ lost", "lost ~ x"])


def test_lost_outcomes_are_flagged_with_one_row_for_each_patient():
    data = POINT.assign(y=POINT["y_seen"], age=POINT["x"])
    formulas = advised("as in '(.*)' or '(.*)'", fit_weights, data, censoring="~ age")
    seen = data["lost"] == 0
    right = 1 / (1 - smf.logit("lost ~ age", data).fit(disp=0).predict())
    for formula in formulas:
        close(fit_weights(data, censoring=formula, calibrate=False).weights[seen], right[seen])


def test_the_truncation_that_is_offered():
    call = {"denominator": "a ~ x", "calibrate": False}
    words = r"such as ([\d.]+), .* such as \((\d), ([\d.]+)\)"
    share, *pair = map(float, advised(words, fit_weights, POINT, **call, truncate=99))
    plain = by_hand("a ~ x", "a == a", POINT)
    for given, ends in ((share, [share, 1 - share]), (pair, pair)):
        close(fit_weights(POINT, **call, truncate=given).weights, plain.clip(*plain.quantile(ends)))


@pytest.mark.parametrize(
    ("extra", "words"),
    [
        ({}, r"penalty='auto'.*\(treatment_balance=\).*calibrate=False for the maximum"),
        ({"penalty": 1e-12}, "a larger penalty.*calibrate=False, with no penalty, for"),
        ({"initial": by_hand("a ~ x", "a == a", POINT)}, "calibrate=False for the uncalibrated"),
    ],
)
def test_the_ways_out_of_restrictions_that_conflict(extra, words):
    data = POINT.assign(marker=POINT["a"] + POINT["x"])
    call = {"denominator": "a ~ x", "treatment_balance": "~ x + marker", **extra}
    advised(words, fit_weights, data, **call)
    plain = fit_weights(data, **call | {"calibrate": False, "penalty": None})
    close(plain.weights, by_hand("a ~ x", "a == a", POINT))
    close(fit_weights(data, **call | {"penalty": 1e9}).weights, plain.weights, 0.01)
    fewer = fit_weights(data, **call | {"treatment_balance": "~ x"}).weights
    close(*(np.average(data["x"], weights=fewer * (data["a"] == level)) for level in (0, 1)))


def test_ones_own_weights_go_straight_to_the_msm():
    data = D.assign(y=D["cd4"].mask(D["dropout"] == 1), own=by_hand("a ~ age"))
    call = {"censoring": "dropout ~ age", "censored_before_outcome": True, "initial": "own"}
    advised("with data=, id=, time= and missing='drop'", fit_weights, data, **PLAIN, **call)
    keys = {"id": "id", "time": "visit", "cov_type": "robust"}
    fit = fit_msm("y ~ a", "own", data=data, missing="drop", **keys)
    rows = data.dropna(subset="y")
    options = {"groups": rows["id"], "use_correction": False}
    right = smf.wls("y ~ a", rows, weights=rows["own"]).fit(cov_type="cluster", cov_kwds=options)
    close([fit.params, fit.bse], [right.params, right.bse])


def test_a_weight_that_overflows():
    random = np.random.default_rng(1)
    data = pd.DataFrame({"x": random.normal(size=4000), "y": random.normal(size=4000)})
    data["dose"] = 3 * data["x"] + random.normal(0, 0.01, 4000) + 5 * (data.index == 0)
    call = {"denominator": "dose ~ x", "family": "gaussian"}
    advised(r"index 0.*values of the treatment.*and to the MSM", fit_weights, data, **call)
    fit = fit_msm("y ~ dose + x", fit_weights(data, **call, numerator="~ x"), cov_type="robust")
    close(fit.params, smf.ols("y ~ dose + x", data).fit().params)
