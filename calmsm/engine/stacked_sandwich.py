"""How a statistic of the weights moves with each patient's count, through every fitted step.

This is the stacked sandwich, worked backwards: a derivative in the weights becomes one in
lambda, then in the initial weights and in K, then in each model, and last in the counts.
Arrays have a row for each element of the statistic.
"""

import numpy as np

from calmsm.arrays import Floats, sum_by
from calmsm.engine.moments import moments
from calmsm.engine.penalty import term_means
from calmsm.engine.process import Slopes, WeightProblem
from calmsm.engine.restrictions import Restrictions
from calmsm.engine.weights import WeightEstimate


def influence(problem: WeightProblem, estimate: WeightEstimate, per_weight: Floats) -> Floats:
    """`per_weight` is the derivative in each grid row's case weight times W."""
    grid, case = problem.grid, estimate.case
    slopes = Slopes(
        np.zeros((len(per_weight), grid.patients)),
        per_weight * estimate.row_case * estimate.weights,
        np.zeros(per_weight.shape),
    )
    if problem.calibrate:
        _through_calibration(problem, estimate, slopes)
    # A patient's case weight and initial weight enter every sum as one product.
    slopes.case += sum_by(slopes.log_initial, grid.patient, grid.patients) / case
    _through_models(problem, estimate, slopes)
    by_count = slopes.case * case
    return by_count + by_count.sum(axis=1, keepdims=True) * (1 - case) / grid.patients


def _through_matrix(
    restrictions: Restrictions, multipliers: Floats, weights: Floats, slopes: Slopes
) -> None:
    for at, block in zip(restrictions.slices, restrictions.blocks):
        block.pull_back(multipliers[:, at], weights, slopes)


def _through_calibration(problem: WeightProblem, estimate: WeightEstimate, slopes: Slopes) -> None:
    restrictions, solution = estimate.restrictions, estimate.solution
    assert solution is not None
    coordinates, weights = solution.coordinates, estimate.row_case * estimate.weights
    rows = estimate.row_case.sum()
    hessian = coordinates.hessian(moments(restrictions, weights).gram / rows)[0] * rows
    per_param = coordinates.gradient(restrictions.totals(slopes.log_initial)[None])[0]
    adjoint = np.linalg.solve(hessian, per_param.T).T
    dual = coordinates.multipliers(adjoint)
    slopes.log_initial -= weights * restrictions.tilt(dual)
    multipliers = np.tile(solution.multipliers, (len(dual), 1))
    _through_matrix(restrictions, multipliers, slopes.log_initial, slopes)
    _through_matrix(restrictions, -dual, weights, slopes)
    for at, block in zip(restrictions.slices, restrictions.blocks):
        block.pull_back_goal(dual[:, at], estimate.case, slopes)
    if estimate.shrinkage is not None:
        _through_penalty(problem, estimate, adjoint, slopes)


def _through_penalty(
    problem: WeightProblem, estimate: WeightEstimate, adjoint: Floats, slopes: Slopes
) -> None:
    """Each term's mean and mean square are estimated too, and so is an automatic penalty."""
    restrictions, shrunk, solution = estimate.restrictions, estimate.shrinkage, estimate.solution
    assert shrunk is not None and solution is not None
    case, width = estimate.case, shrunk.loadings.shape[2]
    loadings = np.pad(
        shrunk.loadings[0], ((0, restrictions.size - shrunk.loadings.shape[1]), (0, 0))
    )
    own, dual = solution.params[0, :width] * shrunk.units[0], adjoint[:, :width] * shrunk.units[0]
    per_square = -dual * own * shrunk.rho[0] * shrunk.is_penalised[0]
    share = estimate.row_case * estimate.initial
    share /= share.sum()

    left = restrictions.totals(estimate.row_case * estimate.weights) - restrictions.goal(case)
    tilted, second = restrictions.totals(slopes.log_initial), moments(restrictions, share).gram[0]
    for terms, block, _, columns in shrunk.runs:
        if (constant := terms.constant) is None or terms.patient is None:
            continue
        per_mean = dual[:, columns] * (left[0, block] @ constant)
        per_mean -= own[columns] * (tilted[:, block] @ constant)[:, None]
        per_mean -= 2 * per_square[:, columns] * (constant @ second[block] @ loadings[:, columns])
        per_mean[:, : terms.has_intercept] = 0
        means, total = term_means(terms, case)
        per_row = (per_mean @ terms.loadings.T) @ terms.columns - per_mean @ means.T
        slopes.case += sum_by(per_row / total, terms.patient, case.shape[1])

    for loading, slope in zip(loadings.T, per_square.T[:, :, None]):
        term = restrictions.tilt(loading[None])
        slopes.log_initial += slope * share * (term**2 - (share * term**2).sum())
        _through_matrix(restrictions, slope * loading, 2 * share * term, slopes)
    if problem.penalty == "auto":
        per_log_rho = (per_square * shrunk.mean_squares).sum(axis=1, keepdims=True)
        slopes.log_initial += per_log_rho * share
        slopes.case -= per_log_rho / case.sum()


def _through_models(problem: WeightProblem, estimate: WeightEstimate, slopes: Slopes) -> None:
    grid, logs = problem.grid, slopes.log_initial
    if estimate.clipped is not None:
        logs = logs * ~estimate.clipped
    if problem.supplied is not None:
        logs = logs - sum_by(logs, problem.supplied.anchor, len(grid))
    per_factor: Floats | None = None
    if problem.needs_denominators:
        per_factor = grid.cumulate_back(logs)
    else:
        slopes.log_kept += logs
    # From here on it is the derivative in each row's own stabiliser.
    grid.cumulate_back(slopes.log_kept)
    for process in problem.processes:
        slopes.case += process.pull_back(estimate.fits, estimate.case, per_factor, slopes)
