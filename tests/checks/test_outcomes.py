"""Events, patients and regimes that an outcome model may have mistaken."""

import pytest
from cohorts import DEATH, close
from numpy.testing import assert_allclose

import calmsm
from calmsm import CalmsmWarning, fit_msm, fit_weights


def test_a_common_event_that_ends_follow_up_is_not_doubted(people):
    fit = fit_msm("Surv(0 * time, time, status > 0) ~ a", data=people, id="id")
    assert (people["status"] > 0).mean() > 0.5
    close(fit.params, fit_msm("Surv(time, status > 0) ~ a", data=people).params)


def test_curves_do_not_remove_another_status_in_silence():
    data = {"time": [1, 2, 3, 4], "status": [1, 2, 1, 0]}
    with pytest.warns(calmsm.CompetingEventWarning, match=r"write factor\(status\)"):
        curves = calmsm.fit_curves("Surv(time, status == 1) ~ 1", data=data)
    assert_allclose(curves.table(times=3)["risk"], 1 - 3 / 4 * 1 / 2)
    for event in ("status > 0", "status != 0"):
        curves = calmsm.fit_curves(f"Surv(time, {event}) ~ 1", data=data)
        assert_allclose(curves.table(times=3)["risk"], 3 / 4)


def test_a_final_outcome_after_deaths(death):
    weights = fit_weights(death, **DEATH, outcome_at="final")
    with pytest.warns(CalmsmWarning, match="survivors"):
        fit = fit_msm("x ~ a", weights)
    assert fit.nobs == (death["visit"] == death["visit"].max()).sum()


@pytest.mark.parametrize("formula", ["y ~ on", "Surv(tstart, day, died) ~ on"])
def test_long_data_without_id(long, formula):
    with pytest.warns(CalmsmWarning, match="counts as a patient"):
        fit_msm(formula, "w", data=long)


def test_an_event_that_is_the_wrong_way_round(long):
    long["died"] = long["died"].map({0: "Survived", 1: "Died"})
    with pytest.warns(CalmsmWarning, match="the first level, 'Died', is read as no event"):
        fit_msm("Surv(tstart, day, died) ~ on", "w", data=long, id="id")


def test_a_regime_beyond_the_data(fit):
    with pytest.warns(CalmsmWarning, match="outside the data's, 0 to 1"):
        fit.predict_regimes({"double": {"a0": 2, "a1": 0}})
