"""A replicate of the curves is the whole analysis, run again on the resampled patients."""

import numpy as np
import pytest
from cohorts import DEATH, close, read, resample

import calmsm
from calmsm.analysis.curves import fitting

QUIET = {"seed": 3, "progress": False}
KEYS = ["group", "event", "time"]
COMPETING = "Surv(time, factor(status)) ~ a"


def statistics(curves, times, horizon):
    tables = [
        curves.table(times).rename(columns={"risk": "estimate"}),
        curves.contrast(0, times),
        curves.contrast(0, times, "ratio"),
        curves.restricted_mean(horizon),
        curves.restricted_mean(horizon, 0, "ratio"),
    ]
    return np.vstack([table[["estimate", "se", "lower", "upper"]] for table in tables])


def test_the_bootstrap_refits_the_weights_with_their_survey_weights(death):
    def analyse(data):
        weights = calmsm.fit_weights(data, **DEATH, sample_weights="survey")
        return calmsm.fit_curves("Surv(visit - 1, visit, event) ~ a", weights)

    data = death.assign(survey=1 + death["id"] % 3)
    resampled = analyse(data).bootstrap(3, **QUIET)
    counts = resampled._fitted.resampled.counts(slice(None))
    draws = np.array([statistics(analyse(resample(data, c)), 3, 2.5)[:, 0] for c in counts])
    found = statistics(resampled, 3, 2.5)
    close(found[:, 1], draws.std(axis=0, ddof=1), 1e-5)
    close(found[:, 2:].T, np.quantile(draws, [0.025, 0.975], axis=0), 1e-5)


def test_the_jackknife_leaves_out_each_cluster():
    data = read("survival/people.csv").eval("clinic = id % 4")
    curves = calmsm.fit_curves(f"{COMPETING} + cluster(clinic)", "w", data=data).jackknife(**QUIET)
    rest = (calmsm.fit_curves(COMPETING, "w", data=data[data["clinic"] != c]) for c in range(4))
    draws = np.array([statistics(each, 10, 12.5)[:, 0] for each in rest])
    found = statistics(curves, 10, 12.5)
    close(found[:, 1], np.sqrt(3) * draws.std(axis=0))
    close(found[4, 3], found[4, 0] + 3.182446305 * found[4, 1])


@pytest.mark.parametrize("times", [None, [7]])
def test_replicates_kept_at_few_times_give_the_same_answers(times, monkeypatch):
    curves = calmsm.fit_curves(COMPETING, "w", data=read("survival/people.csv"))
    expected = statistics(curves.bootstrap(10, **QUIET), [7, 11], 15)
    monkeypatch.setattr(fitting, "KEPT_VALUES", 240)
    thinned = curves.bootstrap(10, **QUIET, times=times)
    assert sum(values.size for values in thinned._fitted.resampled.values) <= 540
    close(statistics(thinned, [7, 11], 15), expected, 1e-12)
    assert thinned.summary().tables["Risk"].index[0] == f"0; 1; {7 if times else 10}"
    table = thinned.table().merge(curves.bootstrap(10, **QUIET).table(), on=KEYS)
    assert 8 <= len(table) <= 36
    close(table["se_x"], table["se_y"], 1e-12)


def test_a_plot_has_every_step_whatever_times_were_kept():
    data = read("survival/people.csv")
    curves, either = (
        calmsm.fit_curves(f"Surv(time, {event}) ~ 1", "w", data=data)
        for event in ("factor(status)", "status > 0")
    )
    ax = curves.bootstrap(10, **QUIET, times=7).plot(quantity="survival", at_risk=None)
    expected = either.bootstrap(10, **QUIET).table()
    close(ax.lines[0].get_xydata(), expected[["time", "survival"]])
    band = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert all(np.isclose(band, 1 - limit).any() for limit in expected["lower"])


def test_a_resample_without_a_group_fails():
    data = {"time": np.arange(12) + 1, "death": [1, 0] * 6, "arm": [0] * 10 + [1] * 2}
    curves = calmsm.fit_curves("Surv(time, death) ~ arm", data=data)
    with pytest.warns(calmsm.NoEstimateWarning, match="a group has no patients"):
        resampled = curves.bootstrap(60, **QUIET)
    draws = (np.random.default_rng([3, n]).integers(12, size=12) for n in range(60))
    assert resampled.failures == sum(drawn.max() < 10 for drawn in draws)
