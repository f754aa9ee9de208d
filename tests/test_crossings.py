"""Features used together: each must give what the same analysis gives by another route."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import calmsm
from calmsm.engine.trial.tilt import tilt

TRIAL = {
    "id": "id",
    "time": "visit",
    "event": "death",
    "assignment": "initiation",
    "strategies": {"soon": 1, "never": 0},
    "grace": 1,
    "denominator": "art ~ log(cd4) + age",
    "sample_weights": "survey",
}


@pytest.fixture(scope="module")
def cohort():
    data = calmsm.datasets.simulate_trial(400, visits=4, seed=1)
    return data.assign(survey=1 + data["id"] % 3)


@pytest.fixture(scope="module")
def trial(cohort):
    return calmsm.emulate_trial(cohort, **TRIAL)


def test_a_trials_weights_go_quietly_with_its_data(trial):
    def fit(weights, data):
        return calmsm.fit_msm("death ~ strategy", weights, data=data, id="id").params

    rows, expected = trial.data, fit(trial.weights.to_numpy(), trial.data)
    assert_allclose(fit(trial.weights, rows), expected)
    assert_allclose(fit(trial.weights, rows.sample(frac=1, random_state=1)), expected)
    with pytest.warns(calmsm.AlignmentWarning):
        fit(trial.weights, rows.sort_values(["id", "followup"]).reset_index(drop=True))


@pytest.mark.parametrize("time", ["followup", "visit"])
@pytest.mark.parametrize("is_subset", [False, True])
def test_a_table_one_of_a_trial(trial, time, is_subset):
    rows = trial.data
    rows["entry"] = rows.groupby(["id", "strategy"], observed=True)["cd4"].transform("first")
    rows = rows[rows["age"] > 35].sample(frac=1, random_state=1) if is_subset else rows
    table = calmsm.balance_table(
        "strategy ~ first(cd4)", trial, data=rows if is_subset else None, time=time
    ).set_index("time")
    for (visit, strategy), own in rows.groupby([time, "strategy"], observed=True):
        weights = {"mean": 1, "weighted_mean": trial.weights[own.index]}
        for name, each in weights.items():
            expected = np.average(own["entry"], weights=own["survey"] * each)
            assert_allclose(table.loc[visit, f"{name}[{strategy}]"], expected)


def test_a_trials_report_is_that_of_its_curves(trial, tmp_path):
    page = trial.report(tmp_path / "trial.html", times=4, reference="never").read_text("utf-8")
    assert f"{trial.curves().table(times=4)['risk'][0]:.3f}" in page
    assert "<title>Emulated target trial</title>" in page


def test_limits_of_a_weight_model(cohort):
    first = cohort[cohort["visit"] == 0]
    model = calmsm.fit_weights(first, denominator="art ~ cd4 + age").models["denominator"]
    expected = smf.logit("art ~ cd4 + age", first).fit(disp=False).conf_int(0.1)
    pd.testing.assert_frame_equal(model.conf_int(0.1), expected, check_names=False, rtol=1e-5)


def test_events_in_a_tuple(cohort):
    data = cohort.assign(odd=cohort["death"] * (cohort["id"] % 2)).eval("even = death - odd")
    options = {key: TRIAL[key] for key in ("id", "time", "assignment", "denominator")}
    expected = calmsm.fit_weights(data, event="death", **options).weights
    assert_allclose(calmsm.fit_weights(data, event=("odd", "even"), **options).weights, expected)
    named = data.rename(columns={"death": ("odd", "even")}).drop(columns="odd")
    assert_allclose(calmsm.fit_weights(named, event=("odd", "even"), **options).weights, expected)


def test_a_bootstrap_refuses_weights_made_for_the_original_rows(cohort):
    first = cohort.loc[cohort["visit"] == 0, ["art", "cd4", "age"]].reset_index(drop=True)
    weights = calmsm.fit_weights(first, denominator="art ~ cd4").weights

    def effect(frame):
        return calmsm.fit_msm("age ~ art", weights, data=frame)

    with pytest.raises(calmsm.CalmsmError, match="made for other rows"):
        calmsm.bootstrap(effect, first, replicates=5, seed=1, progress=False)


def test_a_penalised_step_gives_weights_however_uneven_they_were():
    rng = np.random.default_rng(145)
    terms, before = rng.standard_t(1, size=(8, 30)), np.exp(20 * rng.normal(size=(1, 30)))
    with np.errstate(all="ignore"):
        found = tilt(terms, before, before[:, :10], np.array([10.0]), None)
    assert found.solved[0] and found.shares.min() > 0
    assert_allclose(found.shares.sum(), 1)


def test_a_second_curve_on_the_same_axes(trial):
    curves = trial.curves()
    early = calmsm.fit_curves("Surv(time, died) ~ 1", data={"time": [1, 2, 2], "died": [1, 1, 0]})
    ax = early.plot(curves.plot())
    assert_allclose(ax.lines[1].get_ydata(), curves.table().query("group == 'never'")["risk"])
    assert_allclose(ax.lines[2].get_ydata(), [0, 1 / 3, 2 / 3])
    assert ax.get_xlim()[1] >= 4 and ax.get_ylim()[1] >= 2 / 3
    places = [(text.xy, text.xyann) for text in ax.texts]
    assert len(set(places)) == len(places)


def test_a_table_one_by_a_time_that_is_no_visit(cohort, monkeypatch):
    monkeypatch.setattr(calmsm.limits, "TABLE_MEANS", 1000)
    assert len(calmsm.balance_table("art ~ factor(age)", data=cohort, time="visit")) <= 500
    with pytest.raises(calmsm.CalmsmError, match="1,000 means, as 'cd4' has"):
        calmsm.balance_table("art ~ factor(age)", data=cohort, time="cd4")


@pytest.mark.parametrize("column", ["death", "dropout"])
def test_a_treatment_model_that_holds_what_came_after(cohort, column):
    options = {key: TRIAL[key] for key in ("id", "time", "event", "assignment")}
    options["censoring"] = "dropout ~ art"
    with pytest.warns(calmsm.AdjustmentWarning, match=f"row's own '{column}'"):
        calmsm.fit_weights(cohort, denominator=f"art ~ age + {column}", **options)
    lagged = calmsm.fit_weights(cohort, denominator=f"art ~ age + lag({column}, fill=0)", **options)
    plain = calmsm.fit_weights(cohort, denominator="art ~ age", **options)
    assert_allclose(lagged.weights, plain.weights)


def test_pool_names_the_outcomes_that_differ(cohort):
    fits = [calmsm.fit_msm(f"{y} ~ art", data=cohort, id="id") for y in ("cd4", "log(cd4)")]
    with pytest.raises(calmsm.CalmsmError, match=r"has 'cd4', but fit 2 has 'log\(cd4\)'"):
        calmsm.pool(fits)


def test_curves_do_not_remove_another_status_in_silence():
    data = {"time": [1, 2, 3, 4], "status": [1, 2, 1, 0]}
    with pytest.warns(calmsm.CompetingEventWarning, match=r"write factor\(status\)"):
        curves = calmsm.fit_curves("Surv(time, status == 1) ~ 1", data=data)
    assert_allclose(curves.table(times=3)["risk"], 1 - 3 / 4 * 1 / 2)
    for event in ("status > 0", "status != 0"):
        curves = calmsm.fit_curves(f"Surv(time, {event}) ~ 1", data=data)
        assert_allclose(curves.table(times=3)["risk"], 3 / 4)
