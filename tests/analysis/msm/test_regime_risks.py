"""Risks under a regime, against Kaplan-Meier and Aalen-Johansen, and on either time scale."""

import numpy as np
import pandas as pd
import pytest
from cohorts import close

import calmsm
from calmsm import CalmsmError, ExtrapolationWarning, VisitWarning, fit_curves, fit_msm

KEYS = {"id": "id", "time": "visit"}
ARMS = {"no": {"a": 0}, "yes": {"a": 1}}
VALUES = ["estimate", "se", "lower", "upper"]
CAUSES = "Surv(start, stop, factor(status)) ~ a"


def simulated(n, hazards=(0.2, 0.25), seed=1):
    """Four visits of 30 days, on which two causes tie."""
    random = np.random.default_rng(seed)
    data = pd.DataFrame({"id": np.repeat(range(n), 4), "visit": np.tile(range(1, 5), n)})
    data["status"] = random.choice(3, len(data), p=[1 - sum(hazards), *hazards])
    data = data[(data["status"] > 0).groupby(data["id"]).cumsum() == (data["status"] > 0)]
    data = data.assign(death=1 * (data["status"] == 1), other=1 * (data["status"] == 2))
    data = data.assign(w=random.uniform(0.5, 2, len(data)), x=random.normal(size=n)[data["id"]])
    return data.eval("a = id % 2").eval("stop = 30 * visit").eval("start = stop - 30")


@pytest.fixture(scope="module")
def data():
    return simulated(1500)


def curve(data, formula, event):
    table = fit_curves(formula, "w", data=data, **KEYS).table([30, 60, 90, 120])
    return table[table["event"] == event]


@pytest.mark.parametrize("offset", ["", " + offset(log(stop - start))", " + offset(log(visit))"])
@pytest.mark.parametrize("competing", [None, "other"])
def test_a_saturated_poisson_model_of_whole_visits_gives_the_curves(data, offset, competing):
    model = {"family": "poisson", "competing": competing, "cov_type": "robust", **KEYS}
    fit = fit_msm(f"death ~ a * factor(visit){offset}", "w", data=data, **model)
    formula, event = (CAUSES, "1") if competing else ("Surv(start, stop, death) ~ a", "death")
    expected = curve(data, formula, event)[["risk", "se"]]
    close(fit.predict_regimes(ARMS, quantity="risk")[["estimate", "se"]], expected, 1e-5)


def test_a_poisson_model_of_person_time_gives_a_rate(data):
    data = data.assign(days=30 - data["death"] * (data["id"] % 29))
    fit = fit_msm("death ~ a + offset(log(days))", data=data, family="poisson", **KEYS)
    table = fit.predict_regimes({"yes": {"a": 1, "days": 30}}, quantity="risk")
    treated = data.query("a == 1").sum()
    close(table["estimate"], 1 - np.exp(-treated["death"] / treated["days"] * 30 * table["time"]))


def test_a_fitted_probability_above_one_is_a_certain_event(data):
    fit = fit_msm("death ~ a + offset(4 * x)", data=data, family="poisson", **KEYS)
    own = np.exp(fit.params.sum() + 4 * data.groupby("id")["x"].first().to_numpy())
    assert own.max() > 1
    expected = 1 - ((1 - own.clip(max=1))[:, None] ** np.arange(1, 5)).mean(axis=0)
    close(fit.predict_regimes({"yes": {"a": 1}}, quantity="risk")["estimate"], expected)


def test_tied_causes_in_a_saturated_cox_model_give_aalen_johansen(data):
    formula = "Surv(start, stop, death) ~ strata(a)"
    fit = fit_msm(formula, "w", data=data, competing="other", **KEYS)
    tables = [each.predict_regimes(ARMS, time_scale="surv") for each in (fit, fit.competing)]
    for table, event in zip(tables, "12"):
        close(table[["estimate", "se"]], curve(data, CAUSES, event)[["risk", "se"]], 0.005)
    free = fit.predict_regimes(ARMS, quantity="survival", time_scale="surv")
    close(sum(table["estimate"] for table in (*tables, free)), 1)


@pytest.mark.parametrize("options", [{}, {"quantity": "survival"}, {"reference": "no"}])
@pytest.mark.parametrize("hazards", [(0.2, 0.25), (0.35, 0.35)], ids=["common", "some certain"])
def test_errors_at_tied_causes_are_derivatives_in_each_clusters_weight(hazards, options):
    data = simulated(300, hazards).eval("clinic = id % 3").eval("site = id % 5 < 2")
    formula = "Surv(start, stop, death) ~ a + offset(x / 2) + strata(site) + cluster(clinic)"

    def table(step):
        fit = fit_msm(formula, data["w"] * (1 + step), data=data, competing="other", **KEYS)
        return fit.predict_regimes(ARMS, times=[30, 60], time_scale="surv", **options)

    steps = [1e-6 * (data["clinic"] == clinic) for clinic in range(3)]
    slopes = [(table(step)["estimate"] - table(-step)["estimate"]) / 2e-6 for step in steps]
    close(table(0)["se"], np.linalg.norm(slopes, axis=0), 1e-3)


def test_the_jackknife_follows_the_incidence_at_tied_causes(data):
    formula = "Surv(start, stop, death) ~ strata(a)"
    fit = fit_msm(formula, "w", data=data, competing="other", **KEYS)
    curves = fit_curves(CAUSES, "w", data=data, **KEYS)
    fit, curves = (each.jackknife(10, seed=1, progress=False) for each in (fit, curves))
    expected = curves.table(120).query("event == '1'")["se"]
    close(fit.predict_regimes(ARMS, times=120, time_scale="surv")["se"], expected, 0.01)


@pytest.fixture(scope="module")
def cox(data):
    return fit_msm("Surv(start, stop, death) ~ a + x", data=data, **KEYS)


def test_either_time_scale_gives_the_same_curve(cox):
    with pytest.warns(VisitWarning, match="'visit' is 4 ends when 'stop' is 120.*time_scale"):
        unnamed = cox.predict_regimes(ARMS, times=[2, 4])
    by_visit = cox.predict_regimes(ARMS, times=[2, 4], time_scale="visit")
    pd.testing.assert_frame_equal(unnamed, by_visit)
    close(cox.predict_regimes(ARMS, times=[70, 120], time_scale="surv")[VALUES], by_visit[VALUES])
    whole = cox.predict_regimes(ARMS, time_scale="surv")
    assert (whole.attrs["time"], whole["time"].tolist()) == ("stop", [30, 60, 90, 120] * 2)
    close(whole[VALUES][1::2], by_visit[VALUES])


def test_plots_pools_evalues_and_reports_take_the_time_scale(cox, tmp_path, no_figures):
    asked = {"times": [60, 120], "time_scale": "surv"}
    table = cox.predict_regimes(ARMS, **asked)
    pooled = calmsm.pool([cox, cox])
    close(pooled.predict_regimes(ARMS, **asked)[VALUES], table[VALUES], 1e-5)
    ratios = table["estimate"][2:].to_numpy() / table["estimate"][:2]
    for fit in (cox, pooled):
        (line,) = fit.plot_regimes({"no": {"a": 0}}, bands=False, **asked).lines
        close(line.get_xydata().T, [[0, 60, 120], [0, *table["estimate"][:2]]])
        close(fit.evalue(regimes=ARMS, **asked)["estimate"], ratios)
    close(cox.plot_regimes(ARMS).lines[0].get_xdata(), [0, 30, 60, 90, 120])
    text = cox.report(tmp_path / "report.html", regimes=ARMS, **asked).read_text()
    assert f"{table['estimate'][1]:.3f}"[:-1] in text and "raised no warning" in text


def test_a_time_scale_that_the_model_lacks(data, cox):
    pooled = fit_msm("death ~ a", data=data, family="binomial", **KEYS)
    last = fit_msm("Surv(stop, death) ~ a", data=data.groupby("id").last())
    for fit, scale, words in (
        (pooled, "surv", "Cox"),
        (last, "visit", "'stop'"),
        (cox, 1, "valid"),
    ):
        with pytest.raises(CalmsmError, match=words):
            fit.predict_regimes(ARMS, time_scale=scale)
    assert last.predict_regimes(ARMS, time_scale="surv").equals(last.predict_regimes(ARMS))


@pytest.fixture(scope="module")
def lives():
    random = np.random.default_rng(1)
    data = pd.DataFrame({"t": random.exponential(5, 1500), "death": 1, "entry": 0.0})
    return data.assign(a=data.index % 2, site=data.index % 3)


def ended(data, end):
    return data.assign(t=np.minimum(data["t"], end), death=1 * (data["t"] < end))


def test_a_curve_ends_with_its_stratum_whatever_the_times(lives):
    fit = fit_msm("Surv(t, death) ~ strata(a)", data=ended(lives, np.where(lives["a"], 2, 10)))
    for result in (fit, fit.jackknife(5, seed=1, progress=False), calmsm.pool([fit, fit])):
        table = result.predict_regimes(ARMS, reference="no")
        assert table[VALUES].isna().eq(table["time"] > 2, axis=0).all(axis=None)
    assert np.nanmax(fit.plot_regimes({"yes": {"a": 1}}).lines[0].get_ydata()) < 0.4


def test_a_regime_cannot_return_from_an_ended_stratum(data):
    fit = fit_msm(
        "Surv(visit - 1, visit, death) ~ strata(a)", data=data.query("a == 0 or visit < 3"), **KEYS
    )
    table = fit.predict_regimes({"long": {"a": [1, 1, 1, 0]}, "short": {"a": [1, 1, 0, 0]}})
    assert table["estimate"].isna().tolist() == [False, False, True, True] + [False] * 4


def test_some_patients_strata_end_early(lives):
    data = ended(lives, np.where(lives["site"], 10, 2))
    fit = fit_msm("Surv(t, death) ~ a + strata(site)", data=data)
    with pytest.warns(ExtrapolationWarning, match=r"strata\(site\).*after 2.*earlier times"):
        fit.predict_regimes(ARMS)
    close(fit.predict_regimes(ARMS, times=2)["estimate"], 1 - np.exp(-0.4), 0.1)
    fit = fit_msm("Surv(t, death) ~ a + factor(site)", data=data)
    close(fit.predict_regimes(ARMS, times=9)["estimate"], 1 - np.exp(-1.8), 0.05)
    # Strata that merely run out of patients at different times are no fault.
    fit_msm("Surv(t, death) ~ a + strata(site)", data=lives).predict_regimes(ARMS)


def test_a_stratum_that_begins_late(lives):
    data = ended(lives, 10).eval("entry = 2.0 * a").query("t > entry").reset_index()
    with pytest.warns(ExtrapolationWarning, match="'yes'.*until 2"):
        fit_msm("Surv(entry, t, death) ~ strata(a)", data=data, id="index").predict_regimes(
            ARMS, times=5
        )
    table = fit_msm("Surv(entry, t, death) ~ a", data=data, id="index").predict_regimes(
        ARMS, times=5
    )
    close(table["estimate"], 1 - np.exp(-1), 0.1)


def test_a_stratum_that_is_empty_for_a_while(data):
    rows = data.assign(a=data["a"] * (data["visit"] != 2))
    fit = fit_msm("Surv(visit - 1, visit, death) ~ strata(a)", data=rows, **KEYS)
    with pytest.warns(ExtrapolationWarning, match="'yes'.*from 1 to 2"):
        fit.predict_regimes(ARMS)
    fit.predict_regimes({"pause": {"a": [1, 0, 1, 1]}})
