"""A Cox model's risk curves: their errors, chosen times, and times that differ by rounding."""

import numpy as np
import pandas as pd
import pytest
from cohorts import COX_MSM, close

import calmsm
from calmsm import fit_msm
from calmsm.analysis.msm import regime_curves, regime_terms, regimes

ARMS = {"no": {"a": 0}, "yes": {"a": 1}}
ART = {"always": {"art": 1}, "never": {"art": 0}}
KEYS = {"id": "id", "time": "visit"}
VALUES = ["estimate", "se", "lower", "upper"]


@pytest.fixture(scope="module")
def hiv():
    return calmsm.datasets.simulate_hiv(300, visits=5, seed=3)


def test_risks_agree_with_r(people):
    """survfit of coxph, with errors from R's numerical derivatives in each patient's weight."""
    fit = fit_msm("Surv(time, status > 0) ~ a", "w", data=people)
    table = fit.predict_regimes(ARMS, times=[20, 5, 10])
    assert table["time"].tolist() == [5, 10, 20] * 2
    close(
        table["estimate"], [0.32556945, 0.50249068, 0.75834806, 0.2589521, 0.41209098, 0.66061072]
    )
    close(table["se"], [0.03520438, 0.0380486, 0.03554936, 0.03229846, 0.0416573, 0.04626418])
    alive = fit.predict_regimes(ARMS, times=[5, 10, 20], quantity="survival")
    close(alive[["estimate", "upper", "lower"]], 1 - table[["estimate", "lower", "upper"]])
    close(alive["se"], table["se"])


@pytest.mark.parametrize(
    ("model", "curve"),
    [
        ({}, {"reference": "never", "contrast": "ratio"}),
        ({"competing": "dropout"}, {"reference": "never"}),
        ({"competing": "dropout"}, {"quantity": "survival"}),
    ],
)
def test_errors_are_derivatives_in_each_clusters_weight(hiv, model, curve):
    data = hiv.assign(w=1 + hiv["cd4"] % 3, clinic=hiv["id"] % 3)
    formula = "Surv(start, stop, death) ~ cum(art) + age + strata(sex) + offset(age^2 / 2000)"
    plans = {"late": {"art": [0, 0, 1, 1, 1]}, "never": {"art": 0}}

    def table(step):
        weights = data["w"] * (1 + step)
        fit = fit_msm(f"{formula} + cluster(clinic)", weights, data=data, **KEYS, **model)
        return fit.predict_regimes(plans, **curve)

    steps = [1e-4 * (data["clinic"] == clinic) for clinic in range(3)]
    slopes = [(table(step)["estimate"] - table(-step)["estimate"]) / 2e-4 for step in steps]
    close(table(0)["se"], np.linalg.norm(slopes, axis=0), 1e-4, 1e-9)


def test_working_in_blocks_changes_nothing(people, monkeypatch):
    formula = "Surv(time, status == 1) ~ a + x + strata(site)"
    fit = fit_msm(formula, "w", data=people, competing="status == 2")
    whole = fit.predict_regimes(ARMS, reference="no")
    monkeypatch.setattr(regime_terms, "_CELLS_IN_A_BLOCK", 1000)
    monkeypatch.setattr(regime_curves, "_CELLS_AT_ONCE", 1000)
    monkeypatch.setattr(regimes, "_CELLS_AT_ONCE", 3000)
    close(fit.predict_regimes(ARMS, reference="no")[VALUES], whole[VALUES])


@pytest.mark.parametrize("formula", [COX_MSM, "death ~ art"])
def test_times_pick_rows_and_end_with_follow_up(hiv, formula):
    fit = fit_msm(formula, data=hiv, family=None if "Surv" in formula else "binomial", **KEYS)
    every = fit.predict_regimes({"always": {"art": 1}}).set_index("time")[VALUES]
    with pytest.warns(calmsm.ExtrapolationWarning, match="5.5, past the end"):
        some = fit.predict_regimes({"always": {"art": 1}}, times=[0, 2.5, 3 - 1e-12, 5, 5.5])
    close(some[VALUES], [[0] * 4, *every.loc[[2, 3, 5]].to_numpy(), [np.nan] * 4])


def test_a_time_within_a_visit_counts_the_deaths_before_it(hiv):
    data = hiv.assign(stop=hiv["stop"] - hiv["death"] * (hiv["id"] % 10) / 10)
    fits = (fit_msm(COX_MSM, data=data, id="id", time=time) for time in ("visit", None, "stop"))
    first, *others = (fit.predict_regimes(ART, times=[2, 2.55])[VALUES] for fit in fits)
    assert first["estimate"][0] < first["estimate"][1]
    close(others, [first, first])


def test_a_stratum_that_ends_early_has_no_later_risk(people):
    fit = fit_msm("Surv(time, status > 0) ~ strata(a)", data=people.query("a == 0 or time < 9"))
    with pytest.warns(calmsm.ExtrapolationWarning, match="'yes'.*strata"):
        table = fit.predict_regimes(ARMS, times=[5, 15])
    assert table["estimate"].isna().tolist() == [False, False, False, True]


@pytest.mark.parametrize("times", [[], [np.nan], "soon", [[1, 2]], [2.5]])
def test_bad_times(fit, times):
    with pytest.raises(calmsm.CalmsmError, match="times"):
        fit.predict_regimes({"never": {"a0": 0, "a1": 0}}, times=times)


def test_dates_as_times(hiv):
    data = hiv.assign(seen=pd.Timestamp("2020-01-01") + pd.to_timedelta(hiv["visit"], "D"))
    fit = fit_msm("cd4 ~ art + visit", data=data, id="id", time="seen")
    table = fit.predict_regimes(ART, times=pd.Timestamp("2020-01-04"))
    close(table["estimate"], [fit.params @ [1, art, 3] for art in (1, 0)])


@pytest.mark.parametrize("noise", ["tenth digit", "float32"])
def test_rounding_changes_no_fit_or_curve(hiv, noise):
    exact = hiv.assign(start=hiv["start"] / 10, stop=hiv["stop"] / 10)
    noisy = exact.assign(start=exact["start"].astype("float32"))
    if noise == "tenth digit":
        noisy = exact.assign(stop=exact["stop"] + np.sin(np.arange(len(hiv))) * 1e-10)
    for keys, times in (({"id": "id"}, [0.2, 0.5]), (KEYS, None)):
        fits = [fit_msm(COX_MSM, data=data, **keys) for data in (noisy, exact)]
        close(*(fit.params for fit in fits))
        close(*(fit.predict_regimes(ART, times=times, time_scale="surv")[VALUES] for fit in fits))


def test_irregular_times_are_not_compounded_as_visits(hiv, monkeypatch):
    data = hiv.assign(day=hiv["visit"] * 180 + hiv["id"] / 7)
    keys = {"data": data, "id": "id", "time": "day"}
    for formula, family in (("death ~ art", "binomial"), ("cd4 ~ cum(art)", None)):
        with pytest.raises(calmsm.DataError, match="do not share the times in 'day'"):
            fit_msm(formula, family=family, **keys).predict_regimes(ART)
    monkeypatch.setattr(regime_terms, "REGIME_CELLS", 100_000)
    with pytest.raises(calmsm.DataError, match="limit of 100,000"):
        fit_msm("cd4 ~ art + day", **keys).predict_regimes(ART)


def test_too_many_event_times_ask_for_fewer(people, monkeypatch):
    fit = fit_msm("Surv(time + id / 1000, status > 0) ~ a + x", data=people)
    monkeypatch.setattr(regimes, "COX_CURVE_CELLS", 200_000)
    with pytest.warns(calmsm.NoEstimateWarning, match="times="):
        assert fit.predict_regimes(ARMS)["se"].isna().all()
    monkeypatch.setattr(regimes, "COX_CURVE_CELLS", 20_000)
    with pytest.raises(calmsm.CalmsmError, match="times="):
        fit.predict_regimes(ARMS)
    assert (fit.predict_regimes(ARMS, times=10)["se"] > 0).all()


def test_the_origin_of_an_offset_does_not_move_a_cox_curve(people):
    found, expected = (
        fit_msm(f"Surv(time, status > 0) ~ a + offset({offset})", "w", data=people).predict_regimes(
            ARMS, times=[5, 10]
        )[VALUES]
        for offset in ("x / 2 + 3", "x / 2 - mean(x / 2)")
    )
    close(found, expected)


def test_a_stratum_that_has_ended_draws_one_warning(people):
    fit = fit_msm("Surv(time, status > 0) ~ strata(a)", data=people.query("a == 0 or time < 9"))
    with pytest.warns(calmsm.ExtrapolationWarning) as caught:
        fit.predict_regimes(ARMS, times=15)
    assert ["Those rows are NaN" in str(each.message) for each in caught] == [True]
