"""How a statistic of the weights moves with each patient's count, through every fitted step.

This is the stacked sandwich, worked backwards: a derivative in the weights becomes one in
lambda, then in the initial weights and in K, then in each model, and last in the counts.
Arrays have a row for each element of the statistic.
"""

from dataclasses import dataclass

import numpy as np

from calmsm.arrays import Floats, sum_by
from calmsm.engine.calibration import penalty_matrix
from calmsm.engine.initial import STAYS
from calmsm.engine.problem import WeightModel, WeightProblem
from calmsm.engine.restrictions import Restrictions
from calmsm.engine.weights import WeightEstimate


@dataclass
class _Slopes:
    """Derivatives in the case weights, log W0, the numerator's scores, and log kappa."""

    case: Floats
    log_initial: Floats
    scores: list[Floats]
    log_kappa: Floats
    log_kept: Floats


def influence(problem: WeightProblem, estimate: WeightEstimate, per_weight: Floats) -> Floats:
    """`per_weight` is the derivative in each grid row's case weight times W."""
    grid, (size, rows) = problem.grid, per_weight.shape
    slopes = _Slopes(
        np.zeros((size, grid.patients)),
        per_weight * estimate.row_case * estimate.weights,
        [np.zeros((size, rows)) for _ in estimate.restrictions.scores],
        np.zeros((size, grid.patients + rows)),
        np.zeros((size, rows)),
    )
    if problem.calibrate:
        _through_calibration(problem, estimate, slopes)
    # A patient's case weight and initial weight enter every sum as one product.
    slopes.case += sum_by(slopes.log_initial, grid.patient, grid.patients) / estimate.case
    _through_models(problem, estimate, slopes)
    case = estimate.case[0]
    by_count = slopes.case * case
    return by_count + by_count.sum(axis=1, keepdims=True) * (1 - case) / len(case)


def _through_calibration(problem: WeightProblem, estimate: WeightEstimate, slopes: _Slopes) -> None:
    restrictions, solution = estimate.restrictions, estimate.solutions[0]
    columns, patients = restrictions.columns, problem.grid.patients
    stacked, weights = restrictions.matrix(), estimate.row_case * estimate.weights
    matrix, hessian = stacked.dense(), stacked.gram(weights[0])
    base = (estimate.row_case * estimate.initial)[0]
    if problem.penalty is not None:
        hessian += penalty_matrix(columns, stacked, base, problem.penalty)
    directions = solution.directions
    inverse = directions @ np.linalg.inv(directions.T @ hessian @ directions) @ directions.T
    dual = slopes.log_initial @ matrix.T @ inverse
    slopes.log_initial -= weights * (dual @ matrix)
    multipliers = np.tile(solution.multipliers, (len(dual), 1))
    _through_matrix(restrictions, multipliers, slopes.log_initial, slopes)
    _through_matrix(restrictions, -dual, weights, slopes)

    fixed = dual[:, columns.slices[-1]]
    slopes.case += fixed @ columns.shares
    if columns.leaving is not None and restrictions.baseline_kappa is not None:
        censoring = fixed[:, : len(columns.leaving)] @ columns.shares[: len(columns.leaving)]
        slopes.case += censoring * (restrictions.baseline_kappa - 1)
        slopes.log_kappa[:, :patients] += censoring * restrictions.baseline_kappa * estimate.case

    if problem.penalty is not None:
        # The penalty's scale, each term's weighted mean square, is estimated too.
        per_square = (dual @ columns.transform.T) * (columns.transform @ solution.multipliers)
        per_square *= -problem.penalty * ~columns.spared
        share = base / base.sum()
        for loading, slope in zip(columns.loadings.T, per_square.T[:, :, None]):
            term = loading @ matrix
            slopes.log_initial += slope * share * (term**2 - share @ term**2)
            _through_matrix(restrictions, slope * loading, (2 * share * term)[None], slopes)


def _through_matrix(
    restrictions: Restrictions, multipliers: Floats, weights: Floats, slopes: _Slopes
) -> None:
    """Add the derivatives of weights' K multipliers in what K is made of."""
    columns, reach = restrictions.columns, restrictions.reach(weights)
    for at, block, score, slope in zip(
        columns.slices, columns.treatment, restrictions.scores, slopes.scores
    ):
        change = (multipliers[:, at] @ block) * reach
        slope += change
        slopes.log_kept += change * score
    if columns.leaving is not None and restrictions.kappa is not None:
        if restrictions.scores:
            slopes.log_kept -= weights * restrictions.treatment_tilt(multipliers)
        leaving = multipliers[:, columns.leaving_slice] @ columns.leaving
        slopes.log_kappa[:, columns.grid.patients :] -= weights * restrictions.kappa * leaving


def _through_models(problem: WeightProblem, estimate: WeightEstimate, slopes: _Slopes) -> None:
    grid, logs = problem.grid, slopes.log_initial
    if estimate.clipped is not None:
        logs = logs * ~estimate.clipped
    if problem.supplied is not None:
        logs = logs - sum_by(logs, problem.supplied.anchor, len(grid))
    per_factor = grid.cumulate_back(logs)

    def by_kind(model: WeightModel, values: Floats) -> Floats:
        return sum_by(values, model.place, model.regression.pooling.kinds)

    def add(
        model: WeightModel, per_log: Floats, per_score: list[Floats], response: Floats | None = None
    ) -> None:
        fit = estimate.fits[model.name]
        at = model.regression.fitted(fit, response)
        etas = [per_log * score for score in at.score]
        for (m, k), curvature in at.curvature.items() if per_score else ():
            for first, second in {(m, k), (k, m)}:
                etas[first] -= per_score[second] * curvature
        slopes.case += model.regression.pull_back(fit, estimate.case, etas)

    scores = iter(slopes.scores)
    for numerator, denominator in problem.treatment:
        own = [by_kind(numerator, next(scores)) for _ in numerator.regression.columns]
        add(numerator, by_kind(numerator, per_factor), own)
        add(denominator, -by_kind(denominator, per_factor), [])
    if problem.censoring is not None:
        add(problem.censoring, -by_kind(problem.censoring, per_factor), [], STAYS)
    if (model := problem.censoring_numerator) is not None and model.state_place is not None:
        per_log = by_kind(model, per_factor + grid.cumulate_back(slopes.log_kept))
        per_log += sum_by(slopes.log_kappa, model.state_place, model.regression.pooling.kinds)
        add(model, per_log, [], STAYS)
