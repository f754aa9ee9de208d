"""Narrowing restrictions that have no solution down to a few that are in conflict."""

from functools import cache

import numpy as np

from calmsm.arrays import Floats, consecutive
from calmsm.engine.calibration import Calibration, exact_coordinates
from calmsm.engine.moments import moments
from calmsm.engine.restrictions import Restrictions, Written
from calmsm.engine.weights import WeightEstimate

# Roughly a second's work, in multiplications for one Hessian summed over the trial solves.
_BUDGET = 400_000_000
_MOST_TRIALS = 60


@np.errstate(all="ignore")
def find_conflict(estimate: WeightEstimate, loadings: Floats, transform: Floats) -> list[int]:
    """Restrictions that no positive weights meet together, the most strained first.

    Restrictions are set aside, the least strained first, for as long as the rest still have
    no solution. Unless the budget runs out, every one that is left is needed for the conflict.
    They are those of the user's terms, whose K is K `loadings` and lambda `transform` lambda.
    """
    assert estimate.solution is not None
    restrictions, case = estimate.restrictions, estimate.row_case
    squares = np.einsum("ra,ra->a", moments(restrictions, case).gram[0] @ loadings, loadings)
    strain = np.abs(transform @ estimate.solution.multipliers[0]) * np.sqrt(np.abs(squares))
    base = estimate.initial * case / case.sum()
    goal = restrictions.goal(estimate.case) @ loadings / case.sum()
    matrix = cache(lambda: loadings.T @ restrictions.written())

    def is_solved(chosen: list[int]) -> bool:
        some = Restrictions(restrictions.history, [Written(matrix()[chosen])])
        coordinates = exact_coordinates(some, case, consecutive([1] * len(chosen)))
        return bool(Calibration(some, base, goal[:, chosen], coordinates).solve().solved[0])

    untried: list[int] = np.argsort(np.nan_to_num(strain), kind="stable").tolist()
    needed: list[int] = []
    bite, spent = len(untried) // 2, 0
    for _ in range(_MOST_TRIALS):
        bite = max(min(bite, len(untried) // 2), 1)
        rest = needed + untried[bite:]
        spent += len(rest) ** 2 * base.size
        if not untried or spent > _BUDGET:
            break
        if rest and not is_solved(rest):
            untried = untried[bite:]
        elif bite == 1:
            needed.append(untried.pop(0))
        else:
            bite //= 2
    return sorted(needed + untried, key=lambda restriction: -strain[restriction])
