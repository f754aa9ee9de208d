"""A factor with a level for nearly every row is refused before it takes minutes to fit."""

import pytest
from numpy.testing import assert_allclose

import calmsm
from calmsm import limits

KEYS = {"id": "id", "time": "visit"}
WEIGHTS = {**KEYS, "event": "death", "assignment": "initiation", "denominator": "art ~ age"}
SLIPS = {
    "treatment": lambda d: calmsm.fit_weights(d, **WEIGHTS | {"denominator": "art ~ factor(cd4)"}),
    "dropout": lambda d: calmsm.fit_weights(d, censoring="dropout ~ factor(id)", **WEIGHTS),
    "trial": lambda d: calmsm.emulate_trial(
        d, strategies={"never": 0}, censoring="dropout ~ factor(cd4)", **WEIGHTS
    ),
    "ipw": lambda d: calmsm.ipw.ipwtm(
        "art", "binomial", denominator="~ factor(cd4)", id="id", timevar="visit", type="all", data=d
    ),
    "cox": lambda d: calmsm.fit_msm("Surv(start, stop, death) ~ factor(cd4)", data=d, **KEYS),
}


@pytest.fixture
def cohort(monkeypatch):
    for name, value in {"SLOW_FIT": 10_000, "WIDE_DESIGN": 5, "CERTAIN_LEVELS": 0}.items():
        monkeypatch.setattr(limits, name, value)
    return calmsm.datasets.simulate_hiv(200, seed=1)


@pytest.mark.parametrize("name", SLIPS)
def test_a_measurement_in_factor_is_refused_before_the_fit(cohort, name):
    with pytest.raises(calmsm.ConvergenceError, match="every row has the same response"):
        SLIPS[name](cohort)


def test_the_levels_are_counted(cohort):
    kinds = cohort.groupby("cd4")["death"].nunique()
    counts = f"{len(kinds)} levels, and in {(kinds == 1).sum()} of them"
    with pytest.raises(calmsm.ConvergenceError, match=counts):
        calmsm.fit_msm("death ~ factor(cd4)", data=cohort, family="binomial", **KEYS)


@pytest.mark.parametrize("term", ["site", "visit"])
def test_sites_and_visits_without_dropout_are_spared(cohort, term):
    cohort = cohort[cohort.groupby("id")["dropout"].transform("sum").eq(0) | (cohort["id"] < 30)]
    cohort = cohort.assign(site=cohort["id"] // 20)
    weights = calmsm.fit_weights(
        cohort, censoring=f"dropout ~ factor({term})", calibrate=False, **WEIGHTS
    )
    assert_allclose(weights.models["censoring"].predict().max(), 1)


def test_a_cox_model_takes_sites_where_all_die_and_a_factor_of_its_time(cohort, monkeypatch):
    last = cohort.groupby("id").tail(1).assign(death=1, site=lambda d: d["id"] % 10)
    cohort.loc[cohort["visit"] == 2, "death"] = 0
    fits = {
        "Surv(stop, death) ~ factor(site)": last,
        "Surv(start, stop, death) ~ art + factor(visit)": cohort,
    }
    found = [calmsm.fit_msm(f, data=d, id="id").params for f, d in fits.items()]
    monkeypatch.undo()
    for params, (formula, data) in zip(found, fits.items()):
        assert_allclose(params, calmsm.fit_msm(formula, data=data, id="id").params)
