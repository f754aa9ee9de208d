"""The classic mistakes. Every other test fails on a warning, which shows that sound ones pass."""

import numpy as np
import pytest
from cohorts import DEATH, DOSE, JOINT, LONG, lagged, read

from calmsm import CalmsmWarning, fit_msm, fit_weights


def test_a_numerator_covariate_that_is_not_in_the_msm(death):
    death["sex"] = death["id"] % 2
    options = {"numerator": "a ~ lag(a) + sex", "denominator": "a ~ lag(a) + sex + lag(x)"}
    weights = fit_weights(death.eval("female = 1 - sex"), **{**DEATH, **options})
    with pytest.warns(CalmsmWarning, match="numerator has 'sex', but the MSM does not") as caught:
        fit_msm("event ~ a", weights)
    assert caught[0].filename == __file__
    assert fit_msm("event ~ a + female", weights).nobs > 0


@pytest.mark.parametrize("role", ["numerator", "censoring_numerator"])
def test_a_time_varying_covariate_in_a_numerator(death, role):
    with pytest.warns(CalmsmWarning, match=f"{role} has the time-varying covariate 'x'"):
        fit_weights(death, **{**DEATH, role: "~ lag(x, fill=0)"})


@pytest.mark.parametrize("term", ["x", "lag(x)", "at(locf(x), 1)"])
def test_a_time_varying_covariate_in_the_msm(death_weights, term):
    with pytest.warns(CalmsmWarning, match="MSM has the time-varying covariate 'x'"):
        fit_msm(f"event ~ a + {term}", death_weights)


def test_time_treatment_history_and_baseline_values_are_fine(death):
    data = lagged(death, "a").assign(total=death.groupby("id")["a"].cumsum())
    data = data.eval("age = 30 + id % 11 + visit / 2").eval("square = visit ** 2")
    weights = fit_weights(data, **{**DEATH, "numerator": "~ lag_a + square"})
    assert fit_msm("event ~ total + age + first(x) + at(x, 0):a", weights).nobs > 0


def test_fitted_probabilities_near_0_or_1(point):
    point["z"] = 3.5 * point["a"] + np.random.default_rng(1).normal(size=len(point))
    with pytest.warns(CalmsmWarning, match="within 0.001 of 0 or 1"):
        fit_weights(point, denominator="a ~ z", calibrate=False)


def test_weights_dominated_by_a_few(paper):
    own = np.where(paper["id"] == 7, 1e4, 1)
    with pytest.warns(CalmsmWarning, match=r"dominated by a few patients.*id 7,"):
        fit_weights(paper, **JOINT, initial=own, calibrate=False)


def test_deaths_counted_as_dropout(death):
    weights = fit_weights(death, **{**DEATH, "event": None, "censoring": "~ a + x"})
    with pytest.warns(CalmsmWarning, match="event='event'"):
        fit_msm("event ~ a", weights, family="binomial")


def test_a_final_outcome_after_deaths(death):
    weights = fit_weights(death, **DEATH, outcome_at="final")
    with pytest.warns(CalmsmWarning, match="survivors"):
        fit = fit_msm("x ~ a", weights)
    assert fit.nobs == (death["visit"] == death["visit"].max()).sum()


@pytest.mark.parametrize("formula", ["y ~ on", "Surv(tstart, day, died) ~ on"])
def test_long_data_without_id(long, formula):
    with pytest.warns(CalmsmWarning, match="counts as a patient"):
        fit_msm(formula, "w", data=long)


def test_rounded_ages_and_late_visits_count_as_time(paper):
    late = np.random.default_rng(1).integers(-7, 8, len(paper)) * (paper["visit"] > 0)
    paper["days"] = 91 * paper["visit"] + late
    paper["age"] = np.floor(30 + paper["id"] % 50 / 4 + paper["visit"] / 4)
    paper["ill"] = (paper["x1"] > 1).groupby(paper["id"]).cumsum()
    weights = fit_weights(paper, **{**JOINT, "censoring_numerator": "~ days"})
    assert len(fit_msm("y ~ a + age + days", weights).predict_regimes({"all": {"a": 2}})) == 10
    for term in ("ill", "I(ill > 0)"):
        with pytest.warns(CalmsmWarning, match="covariate 'ill'"):
            fit_msm(f"y ~ a + {term}", weights)


def test_an_event_that_is_the_wrong_way_round(long):
    long["died"] = long["died"].map({0: "Survived", 1: "Died"})
    with pytest.warns(CalmsmWarning, match="'Survived' is 1"):
        fit_msm("Surv(tstart, day, died) ~ on", "w", data=long, id="id")


def test_a_regime_beyond_the_data(fit):
    with pytest.warns(CalmsmWarning, match="outside the data's, 0 to 1"):
        fit.predict_regimes({"double": {"a0": 2, "a1": 0}})


def test_a_treatment_that_changes_after_its_one_assignment(death):
    weights = fit_weights(death, **DEATH, assignment="once")
    assert fit_msm("event ~ at(a, 1)", weights).nobs > 0
    with pytest.warns(CalmsmWarning, match="later values of 'a'"):
        fit_msm("event ~ a", weights)


def test_summaries_of_a_dose_count_as_treatment():
    data = lagged(read("calibration/dose.csv"), "dose")
    data["total"] = data.groupby("id")["dose"].cumsum()
    weights = fit_weights(data, **{**DOSE, "numerator": "~ lag_dose"})
    assert fit_msm("y ~ total", weights).nobs > 0
    with pytest.warns(CalmsmWarning, match="covariate 'x'"):
        fit_msm("y ~ total + x", weights)


def test_separation_that_the_numerator_shares(paper):
    paper["a"] = np.maximum(paper["a"], paper.groupby("id")["a1"].shift(fill_value=0))
    models = {"numerator": "~ lag(a == 2)", "denominator": "a ~ lag(a == 2) + lag(x1)"}
    with pytest.warns(CalmsmWarning, match="numerator is certain of the same rows"):
        weights = fit_weights(paper, **LONG, **models, family="sequential")
    assert weights.balance()["calibrated"].abs().max() < 1e-6
