"""Narrowing restrictions that have no solution down to a few that are in conflict."""

import numpy as np

from calmsm.arrays import Floats
from calmsm.engine.calibration import solve
from calmsm.engine.row_blocks import Stacked

# Roughly a second's work, in multiplications for one Hessian summed over the trial solves.
_BUDGET = 400_000_000
_MOST_TRIALS = 60


def find_conflict(
    matrix: Floats, initial: Floats, case: Floats, goal: Floats, multipliers: Floats
) -> list[int]:
    """Restrictions that no positive weights meet together, the most strained first.

    Restrictions are set aside, the least strained first, for as long as the rest still have
    no solution. Unless the budget runs out, every one that is left is needed for the conflict.
    """
    strain = np.abs(multipliers) * np.sqrt(np.einsum("rm,rm->r", matrix, matrix))
    untried: list[int] = np.argsort(np.nan_to_num(strain), kind="stable").tolist()
    needed: list[int] = []
    bite, spent = len(untried) // 2, 0
    for _ in range(_MOST_TRIALS):
        bite = max(min(bite, len(untried) // 2), 1)
        rest = needed + untried[bite:]
        spent += len(rest) ** 2 * len(initial)
        if not untried or spent > _BUDGET:
            break
        singly = [slice(place, place + 1) for place in range(len(rest))]
        if rest and not solve(Stacked.of(matrix[rest]), initial, case, goal[rest], singly).solved:
            untried = untried[bite:]
        elif bite == 1:
            needed.append(untried.pop(0))
        else:
            bite //= 2
    return sorted(needed + untried, key=lambda restriction: -strain[restriction])
