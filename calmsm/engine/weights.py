"""The weights as one function of arrays and per-patient counts.

The point estimate is the batch of one in which every count is 1; a bootstrap passes a row of
counts for each replicate.
"""

from dataclasses import dataclass

import numpy as np

from calmsm.arrays import Bools, Floats, Ints
from calmsm.engine.calibration import Guide, Solution, factor, penalty_matrix, solve, solve_batch
from calmsm.engine.failure import Failure, Failures
from calmsm.engine.initial import initial_weights, model_failures
from calmsm.engine.problem import WeightProblem
from calmsm.engine.restrictions import Restrictions
from calmsm.models.regression import RegressionFit

NO_SOLUTION = Failure("the calibration has no solution")


@dataclass(frozen=True, eq=False)
class WarmStart:
    params: dict[str, Floats]
    guide: Guide | None


@dataclass(frozen=True, eq=False)
class WeightEstimate:
    """Each array has a row per replicate. Weights are on the grid, without the case weights."""

    case: Floats
    row_case: Floats
    fits: dict[str, RegressionFit]
    initial: Floats
    clipped: Bools | None
    restrictions: Restrictions
    weights: Floats
    # The replicates that were solved on their own K, as the point estimate always is.
    solutions: dict[int, Solution]
    failures: dict[int, Failure]

    def warm_start(self, problem: WeightProblem) -> WarmStart:
        guide = None
        if problem.calibrate and problem.penalty is None:
            guide = Guide.of(self.solutions[0], self.restrictions.matrix())
        return WarmStart({name: fit.params[0] for name, fit in self.fits.items()}, guide)


def case_weights(counts: Floats, survey: Floats | None) -> Floats:
    """Survey weights count with a mean of 1, so that their unit does not affect a penalty."""
    return (
        counts if survey is None else counts * survey * (counts.sum(1) / (counts @ survey))[:, None]
    )


@np.errstate(all="ignore")
def estimate_weights(
    problem: WeightProblem, counts: Floats, warm: WarmStart | None = None
) -> WeightEstimate:
    case = case_weights(counts, problem.survey)
    fits = {
        model.name: model.regression.fit(case, None if warm is None else warm.params[model.name])
        for model in problem.models
    }
    failures = model_failures(problem, fits)
    for member in np.flatnonzero((counts @ problem.levels.T == 0).any(axis=1)).tolist():
        failures[member] = Failure("a level of the treatment is absent")
    initial, clipped, restrictions = initial_weights(problem, fits, counts)
    for member in np.flatnonzero(~np.isfinite(initial.sum(axis=1))).tolist():
        failures.setdefault(member, Failure("a weight overflows"))
    row_case = case.take(problem.grid.patient, axis=1)
    weights, solutions = initial, {}
    if problem.calibrate:
        goal = restrictions.goal(case)
        weights, solved = np.ones(initial.shape), np.zeros(len(goal), dtype=bool)
        if warm is not None and warm.guide is not None:
            weights, solved = solve_batch(restrictions, initial, row_case, goal, warm.guide)
        for member in set(np.flatnonzero(~solved).tolist()) - set(failures):
            own = restrictions.members(slice(member, member + 1))
            solutions[member] = _solve(
                problem, own, initial[member], row_case[member], goal[member]
            )
            weights[member] = factor(own.tilt(solutions[member].multipliers[None]))
            if not solutions[member].solved:
                failures[member] = NO_SOLUTION
        weights *= initial
    return WeightEstimate(
        case, row_case, fits, initial, clipped, restrictions, weights, solutions, failures
    )


def point_estimate(problem: WeightProblem) -> WeightEstimate:
    return estimate_weights(problem, np.ones((1, problem.grid.patients)))


def _solve(
    problem: WeightProblem, restrictions: Restrictions, initial: Floats, case: Floats, goal: Floats
) -> Solution:
    columns, matrix, penalty = problem.restrictions, restrictions.matrix(), None
    if problem.penalty is not None:
        penalty = penalty_matrix(columns, matrix, initial * case, problem.penalty)
    return solve(matrix, initial, case, goal, columns.slices, penalty)


def row_weights(estimate: WeightEstimate, place: Ints) -> Floats:
    return (estimate.weights * estimate.row_case).take(place, axis=1)


@dataclass(frozen=True, eq=False)
class RefittedWeights:
    """Weights that each replicate estimates again. `place` is each wanted row's grid row."""

    problem: WeightProblem
    warm: WarmStart
    place: Ints
    # The problem's patients among those that are resampled.
    patients: Ints

    @property
    def rows(self) -> int:
        return len(self.problem.grid)

    def weigh(self, counts: Floats) -> tuple[Floats, Failures]:
        found = estimate_weights(self.problem, counts[:, self.patients], self.warm)
        return row_weights(found, self.place), found.failures
