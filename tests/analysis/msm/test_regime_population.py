"""Whom a regime is averaged over, and on which of their rows it sets treatment."""

import numpy as np
import pandas as pd
import pytest
from cohorts import close

from calmsm import AdjustmentWarning, fit_msm, fit_weights

KEYS = {"id": "id", "time": "visit"}
ARMS = {"no": {"a": 0}, "yes": {"a": 1}}


@pytest.fixture(scope="module")
def data():
    """Visit 0 is a baseline. `fixed` is given once, and `a` anew at each visit."""
    random = np.random.default_rng(1)
    data = pd.DataFrame({"id": np.repeat(range(300), 4), "visit": np.tile(range(4), 300)})
    data = data.assign(v=random.normal(size=300)[data["id"]], fixed=data["id"] % 2)
    data = data.assign(a=random.integers(2, size=1200), w=np.where(data["visit"], 1, np.nan))
    data["y"] = data.eval("2 * v + 3 * fixed + a") + random.normal(size=1200)
    return data


def effect(fit, regimes=ARMS):
    return fit.predict_regimes(regimes, reference="no")["estimate"]


@pytest.mark.parametrize("weight", [0, np.nan])
@pytest.mark.parametrize("visits", ["visit == 1", "visit >= 0"])
def test_patients_without_a_weight_are_not_averaged_over(data, weight, visits):
    data = data.query(visits)
    is_out = data["v"] < 0
    # A weight is often missing because a covariate is.
    rows = data.assign(w=data["w"].mask(is_out & (data["visit"] > 0), weight))
    rows["v"] = rows["v"].mask(rows["v"] < -1)
    fits = [
        fit_msm("y ~ a + v", "w", data=d, missing="drop", **KEYS) for d in (rows, data[~is_out])
    ]
    for pair in (fits, [fit.bootstrap(5, seed=1, progress=False) for fit in fits]):
        close(*(fit.predict_regimes(ARMS)[["estimate", "se"]] for fit in pair))


def test_those_who_leave_or_lack_an_outcome_are_averaged_over(data):
    rows = data.query("visit == 0 or v < 1")
    rows = rows.assign(y=rows["y"].mask(rows["v"] > 0.5))
    rows["w"] = rows["w"].mask((rows["v"] > 0) & (rows["visit"] > 1), 0)
    fit = fit_msm("y ~ a + v", "w", data=rows, missing="drop", **KEYS)
    close(fit.predict_regimes({"yes": {"a": 1}})["estimate"], fit.params @ [1, 1, data["v"].mean()])


@pytest.mark.parametrize(
    ("term", "units"),
    [("first(a)", 1), ("at(a, 0)", 1), ("lag(a)", 1), ("ever(a)", 1), ("cum(a)", [2, 3, 4])],
)
def test_a_treatment_that_never_changes_is_set_at_baseline_too(data, term, units):
    fit = fit_msm(f"y ~ {term}", "w", data=data.eval("a = fixed"), **KEYS)
    close(effect(fit), fit.params[term] * np.array(units))


@pytest.mark.parametrize(("term", "last"), [("first(a)", 3), ("at(a, 0)", 3), ("lag(a)", 1)])
def test_a_treatment_that_is_read_only_at_baseline_is_set_there(data, term, last):
    fit = fit_msm(f"y ~ {term}", "w", data=data[data["visit"] <= last], **KEYS)
    close(effect(fit), fit.params[term])


def test_the_weights_do_not_adjust_for_treatment_at_baseline(data):
    models = {"denominator": "a ~ v", **KEYS}
    fit = fit_msm("y ~ first(a)", fit_weights(data, baseline=0, **models))
    with pytest.warns(AdjustmentWarning, match="sets it there.*without baseline="):
        close(effect(fit), fit.params["first(a)"])
    fit = fit_msm("y ~ first(a)", fit_weights(data, **models))
    close(effect(fit), fit.params["first(a)"])


def test_a_baseline_value_beside_later_ones_is_a_covariate_unless_it_is_named(data):
    fit = fit_msm("y ~ a + first(a)", "w", data=data, **KEYS)
    close(effect(fit), fit.params["a"])
    named = {name: {"a": dict.fromkeys(range(4), arm["a"])} for name, arm in ARMS.items()}
    close(effect(fit, named), fit.params["a"] + fit.params["first(a)"])


def test_a_column_that_the_regime_does_not_reach_is_told(data):
    fit = fit_msm("y ~ a + first(b)", "w", data=data.assign(b=data["a"][::-1].values), **KEYS)
    with pytest.warns(AdjustmentWarning, match="'b' only up to baseline.*does not change it"):
        close(effect(fit, {"no": {"a": 0, "b": 0}, "yes": {"a": 1, "b": 1}}), fit.params["a"])
    close(effect(fit), fit.params["a"])
    named = {name: {"a": 0, "b": dict.fromkeys(range(4), arm["a"])} for name, arm in ARMS.items()}
    close(effect(fit, named), fit.params["first(b)"])


@pytest.mark.parametrize("unit", [1, 0.1])
@pytest.mark.parametrize("seed", [1, 2])
def test_visits_that_were_not_reached_follow_on_from_the_patients_own(data, unit, seed):
    entry = data["id"] % 4
    rows = data.assign(visit=((data["visit"] + entry) * unit).round(1), died=0)
    rows = rows[data["visit"] <= 1 + data["id"] % 3]
    rows["id"] = np.random.default_rng(seed).permutation(300)[rows["id"]]
    rows["died"] = ~rows["id"].duplicated(keep="last") & (data["visit"] < 3)
    weights = fit_weights(rows, denominator="a ~ v", event="died", gaps="renumber", **KEYS)
    fit = fit_msm(f"y ~ cum(a, start={4 * unit})", weights)
    treated = [np.maximum(entry + visit - 3, 0).mean() for visit in range(4)]
    close(effect(fit), fit.params.iloc[1] * np.array(treated), atol=1e-12)
