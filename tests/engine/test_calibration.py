"""The properties that define the calibrated weights, and the options of fit_weights."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from cohorts import DEATH, DOSE, HIV, JOINT, LONG, TREATMENT, close, is_last, lagged, read, resample
from scipy.optimize import linprog

import calmsm
from calmsm import CalibrationError, CalmsmError, CalmsmWarning, ConvergenceError, fit_weights
from calmsm.datasets import simulate_hiv, simulate_paper


def test_weighted_refit_finds_no_covariate_effects():
    data = lagged(read("calibration/paper_complete.csv"), "a0", "a1", "x1", "x2", "x3", "x4")
    weights = fit_weights(data, **TREATMENT)
    # A row's treatment counts once for each later outcome.
    data["reach"] = weights.weights[::-1].groupby(data["id"]).cumsum()
    found = []
    for step, rows in (("a0", "visit > 0"), ("a1", "visit > 0 and a0 == 1")):
        own = data.query(rows)
        x = sm.add_constant(own.filter(like="lag_"))
        refit = sm.GLM(own[step], x, sm.families.Binomial(), var_weights=own["reach"])
        params = refit.fit(tol=1e-12).params.to_numpy()
        close(params[3:], 0, atol=1e-8)
        found += list(params[:3])
    close(found, weights.models["numerator"].params)


@pytest.mark.parametrize(
    ("simulate", "options"),
    [
        (lambda n: simulate_paper(n, visits=3, dropout=True, seed=3), JOINT),
        (lambda n: simulate_hiv(n, seed=3), HIV),
    ],
    ids=["paper", "deaths"],
)
def test_calibration_shrinks_with_n_under_right_models(simulate, options):
    small, large = (
        np.log(fit_weights(simulate(n), **options).to_frame()["calibration"]).std()
        for n in (500, 30_000)
    )
    assert large < min(small / 3, 0.03)


@pytest.mark.parametrize("family", ["sequential", "multinomial", "ordinal"])
def test_restrictions_are_met_and_labelled(paper, family):
    weights = fit_weights(paper, **{**JOINT, "family": family, "censoring_numerator": "~ a0"})
    matrix, goal = found = weights.restrictions
    used, reported = found.W, found.reported
    close(matrix.T @ used, goal, atol=1e-6)
    close(used[reported], weights.weights.dropna())
    assert "censoring: x1" in matrix.columns
    tilt = np.log(weights.to_frame()["calibration"].dropna())
    close(matrix @ np.linalg.lstsq(matrix, tilt, rcond=None)[0], tilt, atol=1e-9)


@pytest.mark.filterwarnings("ignore:The weights are dominated")
def test_no_solution_exactly_where_linear_programming_finds_none():
    verdicts = set()
    for seed in range(12):
        data = simulate_paper(60, dropout=True, seed=seed)
        matrix, goal = fit_weights(data, **JOINT, calibrate=False).restrictions
        programme = linprog(np.zeros(len(matrix)), A_eq=matrix.T, b_eq=goal, bounds=(1e-9, None))
        try:
            solved = bool(fit_weights(data, **JOINT))
        except CalibrationError:
            solved = False
        assert solved == programme.success
        verdicts.add(solved)
    assert verdicts == {True, False}


def test_the_conflict_leaves_out_innocent_terms(point):
    point["marker"] = point["a"] * 5 + np.linspace(0, 1, len(point))
    with pytest.raises(CalibrationError, match="treatment: marker") as caught:
        fit_weights(point, denominator="a ~ x", treatment_balance="~ x + marker")
    assert "treatment: x" not in str(caught.value)


def test_penalty_rescues_a_small_cohort():
    data = read("calibration/infeasible.csv")
    weights = fit_weights(data, **JOINT, penalty=30)
    balance = weights.balance(process="treatment")
    assert 0 < balance["calibrated"].abs().mean() < balance["initial"].abs().mean()
    assert "Imbalance left" in str(weights.summary())
    with pytest.warns(CalmsmWarning, match=r"collapse.*Try penalty=100,"):
        fit_weights(data, **JOINT, penalty=0.1)


def test_without_calibration_the_weights_are_the_initial_ones(paper, joint):
    weights = fit_weights(paper, **JOINT, calibrate=False)
    close(weights.weights, joint.initial)
    frame = joint.to_frame()
    close(frame["treatment"] * frame["censoring"] * frame["calibration"], joint.weights)


def test_truncation_comes_before_calibration(paper, joint):
    weights = fit_weights(paper, **JOINT, truncate=0.02)
    close(weights.initial, joint.initial.clip(*joint.initial.quantile([0.02, 0.98])))
    close(weights.balance()["calibrated"], 0, atol=1e-8)


def test_supplied_weights_are_calibrated(death, death_weights):
    same = fit_weights(death, **DEATH, initial=death_weights.initial)
    close(same.weights, death_weights.weights)
    other = fit_weights(death.assign(own=death_weights.initial**0.5), **DEATH, initial="own")
    close(other.initial, death_weights.initial**0.5)
    close(other.balance()["calibrated"], 0, atol=1e-8)


def test_whole_survey_weights_equal_copies_of_patients(death):
    counts = np.random.default_rng(1).integers(1, 4, death["id"].nunique())
    death["survey"] = counts[death["id"].rank(method="dense").astype(int) - 1] * 1000.0
    surveyed = fit_weights(death, **DEATH, sample_weights="survey")
    copied = fit_weights(resample(death, counts), **DEATH)
    close(*(calmsm.fit_msm("event ~ a", w, family="binomial").params for w in (surveyed, copied)))
    with pytest.raises(calmsm.DataError, match="changes within a patient"):
        fit_weights(death.assign(survey=death["visit"] + 1), **DEATH, sample_weights="survey")


def test_initiation_models_the_rows_until_the_start():
    data = simulate_hiv(500, seed=1)
    options = {key: HIV[key] for key in ("id", "time", "assignment", "denominator")}
    theirs = calmsm.ipw.ipwtm(
        "art",
        "binomial",
        None,
        "~ 1",
        "~ sex + age + sqrt(cd4)",
        "id",
        None,
        "visit",
        "first",
        data,
    )
    close(fit_weights(data, **options).initial, theirs.ipw_weights)
    with pytest.raises(ConvergenceError, match="assignment='initiation'"):
        fit_weights(data, id="id", time="visit", denominator="art ~ lag(art, fill=0) + cd4")
    with pytest.raises(calmsm.DataError, match="untreated level"):
        fit_weights(data.assign(art=data["art"].map({0: "untreated", 1: "treated"})), **options)


def test_once_is_a_point_treatment(point):
    data = pd.concat([point.assign(id=point.index, visit=visit) for visit in range(3)])
    options = {"id": "id", "time": "visit", "denominator": "a ~ x", "assignment": "once"}
    expected = fit_weights(point, denominator="a ~ x").weights
    close(fit_weights(data, **options).weights, np.tile(expected, 3))
    with pytest.raises(calmsm.DataError, match="baseline=None"):
        fit_weights(data, **options, baseline=0)


@pytest.mark.parametrize("visit", [0, 4])
def test_a_visit_without_dropout_is_ordinary(paper, visit):
    data = paper[paper.groupby("id")["visit"].transform("max") != visit]
    weights = fit_weights(data, **JOINT)
    close(weights.balance()["calibrated"], 0, atol=1e-8)
    params = weights.models["censoring"].params
    assert params["Intercept" if visit == 0 else "factor(visit)[T.4]"] == np.inf
    at_risk = data.assign(stays=1 - is_last(data)).query("visit < 10 and visit != @visit")
    theirs = sm.Logit.from_formula("stays ~ C(visit) + a0 + a1 + x1 + x2 + x3 + x4", at_risk)
    close(params[-6:], theirs.fit(disp=0).params[-6:])


def test_a_lost_final_outcome_adds_a_closing_visit():
    data = read("calibration/paper_short.csv")
    last = data["visit"].max()
    data["lost"] = is_last(data) & ((data["visit"] < last) | (data["id"] % 7 == 0))
    options = {**LONG, "censoring": "lost ~ a0 + x1", "outcome_at": "final"}
    weights = fit_weights(data, **options).weights[data["visit"] == last]
    assert weights.isna().equals(data["lost"][weights.index])
    close(weights.sum(), data["id"].nunique())


def test_separation_names_the_model_and_term(death):
    death["site"] = np.where((death["id"] % 9 == 0) & (death["a"] == 1), "north", "south")
    with pytest.raises(ConvergenceError, match=r"denominator model: 'site\[T.south\]'.*id 9"):
        fit_weights(death, **{**DEATH, "denominator": "a ~ lag(a) + lag(x) + site"})


def test_aliased_columns_are_dropped_and_listed(paper, joint):
    formula = JOINT["denominator"] + " + lag(x1 - x2)"
    weights = fit_weights(paper, **{**JOINT, "denominator": formula})
    close(weights.weights, joint.weights)
    assert "lag(x1 - x2)" in " ".join(weights.models["denominator"].aliased)
    assert "Aliased" in str(weights.summary())


def test_a_dose_in_other_units_gives_the_same_weights():
    data = read("calibration/dose.csv")
    rescaled = data.assign(dose=data["dose"] * 1e-7, x=data["x"] * 1e9 + 1e11)
    close(fit_weights(rescaled, **DOSE).weights, fit_weights(data, **DOSE).weights)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"family": "poisson"}, "'sequential', 'ordinal'"),
        ({"family": None}, "Choose its family"),
        ({"link": "log"}, "'probit'"),
        ({"assignment": "first"}, "'initiation'"),
        ({"truncate": 0.99}, "0 to 0.5"),
        ({"penalty": -1}, "positive"),
        ({"penalty": 10, "calibrate": False}, "no effect"),
        ({"censoring": None, "censoring_balance": "~ x1"}, "no effect"),
        ({"numerator": "a0 ~ 1"}, "left side"),
        ({"denominator": "a ~ x1 | x2 | x3"}, "1 or 2 linear predictors"),
        ({"baseline": 99}, "not a value"),
        ({"time": None, "baseline": None}, "pass time="),
    ],
)
def test_bad_arguments(paper, change, words):
    with pytest.raises(CalmsmError, match=words):
        fit_weights(paper, **{**JOINT, **change})


def test_results_are_read_only(joint, fit):
    before = joint.weights.copy()
    mine = joint.weights
    mine[:] = 0
    close(joint.weights, before)
    for results, name in ((joint, "weights"), (fit, "params"), (fit, "other")):
        with pytest.raises(AttributeError):
            setattr(results, name, 1)


def test_the_dead_cannot_lose_a_final_outcome(point):
    point["dead"] = (point["x"] > 0.5) & (point["lost"] == 0) & (point.index % 2 == 0)
    options = {"censoring": "lost ~ x", "calibrate": False}
    weights, alive = fit_weights(point, event="dead", **options), point[~point["dead"]]
    close(weights.weights[alive.index], fit_weights(alive, **options).weights)
    with pytest.warns(CalmsmWarning, match="survivors"):
        calmsm.fit_msm("ifelse(dead, NA, y) ~ 1", weights, missing="drop")
    unknown = point.assign(dead=point["dead"].astype(float).mask(point["lost"] == 1))
    close(
        fit_weights(unknown, event="dead", **options).weights, fit_weights(point, **options).weights
    )


def test_a_model_that_does_not_converge_is_named(point):
    with pytest.raises(ConvergenceError, match=r"denominator model did not converge.*'x'"):
        fit_weights(point.assign(a=point["a"] | (point["x"] > 0)), denominator="a ~ x", link="log")
