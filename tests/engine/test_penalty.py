"""Calibration with a penalty."""

import numpy as np
import pytest
from cohorts import JOINT, LAGS, close, read

import calmsm
from calmsm import fit_weights


@pytest.fixture
def small():
    return read("extensions/small.csv")


def test_it_solves_its_objective(paper):
    """With terms that are already centred, the restrictions are those that it penalises."""
    options = {**JOINT, "family": "binomial", "numerator": "~ 1", "censoring": "~ u"}
    paper["u"] = paper["x1"] - paper["x1"][paper["visit"] < paper["visit"].max()].mean()
    paper["v"] = paper["x2"] - paper["x2"][paper["visit"] > 0].mean()
    weights = fit_weights(paper, **options | {"denominator": "a0 ~ v"}, penalty="auto")
    matrix, goal = weights.restrictions
    initial, final = weights.initial.dropna(), weights.weights.dropna()
    multipliers = np.linalg.lstsq(matrix, np.log(final / initial), rcond=None)[0]
    rho = 3 * initial.sum() / paper["id"].nunique()
    ridge = rho * (matrix.T**2 @ initial) / initial.sum() * (goal.index != "censoring: Intercept")
    close(matrix.T @ final - goal, -ridge * multipliers, 1e-6, 1e-5)
    assert f"penalty {rho:.4g} (chosen automatically)" in str(weights.summary())


@pytest.mark.parametrize("family", ["sequential", "ordinal", "multinomial", "gaussian"])
@pytest.mark.parametrize("penalty", ["auto", 200])
def test_origins_units_and_labels_change_nothing(small, family, penalty):
    small["survey"] = 1 + small["id"] % 3
    options = {**JOINT, "family": family, "penalty": penalty, "sample_weights": "survey"}
    moved = small.eval("x1 = x1 + 1950").eval("x2 = x2 / 1e4").eval("id = 7 - id")
    close(
        fit_weights(moved.eval("survey = survey * 100"), **options).weights,
        fit_weights(small, **options).weights,
    )


def test_a_term_that_never_varies_is_not_counted(small):
    plain = fit_weights(small, **JOINT, penalty="auto")
    options = {**JOINT, "denominator": f"a ~ {LAGS} + five"}
    close(fit_weights(small.assign(five=5.1), **options, penalty="auto").weights, plain.weights)


def test_the_extremes_are_exact_balance_and_the_spared_restrictions(paper, joint):
    close(fit_weights(paper, **JOINT, penalty=1e-7).weights, joint.weights, 1e-5)
    stiff = fit_weights(paper, **JOINT | {"censoring": None}, exits="drop", penalty=1e13)
    totals = stiff.initial.groupby(paper["visit"]).transform("mean")
    close(stiff.weights, stiff.initial / totals)


@pytest.mark.filterwarnings("ignore::calmsm.ExtremeWeightsWarning")
@pytest.mark.filterwarnings("ignore::calmsm.PositivityWarning")
def test_the_automatic_penalty_always_gives_weights():
    refused = 0
    for seed in range(12):
        data = calmsm.datasets.simulate_paper(60, dropout=True, seed=seed)
        assert (fit_weights(data, **JOINT, penalty="auto").weights.dropna() > 0).all()
        try:
            fit_weights(data, **JOINT)
        except calmsm.CalibrationError as error:
            refused += 1
            assert str(error).index("penalty='auto'") < str(error).index("fewer terms")
    assert refused > 2


def test_a_failed_jackknife_replicate_is_an_error_that_recommends_it():
    data = calmsm.datasets.simulate_paper(100, dropout=True, seed=3)
    fit = calmsm.fit_msm("y ~ a0", fit_weights(data, **JOINT))
    with pytest.raises(calmsm.CalmsmError, match=r"would bias the variance.*penalty='auto'"):
        fit.jackknife(2, seed=1, progress=False)
