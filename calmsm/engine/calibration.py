"""Calibration: W = W0 exp(K lambda), where lambda minimises the convex sum(W) - l'lambda."""

from dataclasses import dataclass

import numpy as np

from calmsm.arrays import Bools, Floats, Ints
from calmsm.engine.restrictions import RestrictionColumns, Restrictions
from calmsm.engine.row_blocks import Stacked, mirrored
from calmsm.models.gram import Gram
from calmsm.models.newton import DRIFT, Settings, minimise

_REDUNDANT = 1e-12
_SAMPLED_ROWS = 20_000
_TOLERANCE = 1e-8
_LARGEST_TILT = 300.0
# With a solution the objective per row is about minus the mean of W log(W / W0).
_UNBOUNDED = -1_000.0
_GUIDED = Settings(iterations=30, tolerance=1e-17, ridge=1e-6, reuse_below=0.1, floor=_UNBOUNDED)


@dataclass(frozen=True, eq=False)
class Solution:
    """One problem's lambda. `directions` spans the restrictions that are not redundant."""

    multipliers: Floats
    solved: bool
    directions: Floats
    # The size of each restriction's terms, against which what is left of it is judged.
    scale: Floats


@dataclass(frozen=True, eq=False)
class Guide:
    """The full data's solution, whose K stands in for a replicate's own in the Hessian."""

    solution: Solution
    start: Floats
    gram: Gram

    @classmethod
    def of(cls, solution: Solution, matrix: Stacked) -> "Guide":
        start = np.linalg.lstsq(solution.directions, solution.multipliers, rcond=None)[0]
        return cls(
            solution, start, Gram((solution.directions.T @ matrix.dense()).astype(np.float32))
        )


def factor(tilt: Floats) -> Floats:
    """In place: exp(K lambda), kept finite so that rows without weight stay at zero."""
    return np.exp(np.minimum(tilt, _LARGEST_TILT, out=tilt), out=tilt)


def penalty_matrix(
    columns: RestrictionColumns, matrix: Stacked, base: Floats, rho: float
) -> Floats:
    """rho |lambda|^2 is for the user's terms, each scaled to a weighted mean square of 1."""
    second = matrix.gram(base) / base.sum()
    mean_square = np.einsum("ar,ab,br->r", columns.loadings, second, columns.loadings)
    return (columns.transform.T * (rho * mean_square * ~columns.spared)) @ columns.transform


def solve(
    matrix: Stacked,
    initial: Floats,
    case: Floats,
    goal: Floats,
    blocks: list[slice],
    penalty: Floats | None = None,
) -> Solution:
    """Newton's method with the exact Hessian, then a check of every restriction."""
    rows = case.sum()
    base, goal = initial * (case / rows), goal / rows
    ridge = np.zeros((len(goal), len(goal))) if penalty is None else penalty / rows
    scale, directions = _directions(_second_moments(matrix, case), ridge, blocks)

    def evaluate(multipliers: Floats, curvature: bool) -> tuple[float, Floats, Floats]:
        pull = ridge @ multipliers
        value, gradient, hessian = (pull / 2 - goal) @ multipliers, pull - goal, ridge.copy()
        for at, block in matrix.blocks():
            weights = factor(block.tilt(multipliers)) * base[at]
            value += weights.sum()
            gradient += block.totals(weights)
            if curvature:
                block.add_gram(weights, hessian)
        return float(value), gradient, mirrored(hessian)

    def objective(params: Floats, members: Ints, fresh: Bools) -> tuple[Floats, Floats, Floats]:
        value, gradient, hessian = evaluate(directions @ params[0], bool(fresh[0]))
        reduced = directions.T @ hessian @ directions
        return np.array([value]), (gradient @ directions)[None], reduced[None][fresh]

    floor = _UNBOUNDED if penalty is None else -np.inf
    found = minimise(objective, np.zeros((1, directions.shape[1])), Settings(floor=floor))
    multipliers, solved = directions @ found.params[0], bool(found.converged[0])
    if solved and found.unsettled[0]:
        # Restrictions that hold only as some weights go to zero have no solution.
        solved = np.abs(matrix.tilt(directions @ found.last_step[0]))[case > 0].max() < DRIFT
    solved = solved and bool((np.abs(evaluate(multipliers, False)[1]) <= _TOLERANCE * scale).all())
    return Solution(multipliers, solved, directions, scale)


def _second_moments(matrix: Stacked, case: Floats) -> Floats:
    """They only set scales and find redundancy, so a sample that shows none will do."""
    sample = slice(None, None, len(case) // _SAMPLED_ROWS or 1)
    second = matrix.columns(sample).gram(case[sample]) / case[sample].sum()
    values = np.linalg.eigvalsh(second)
    is_enough = sample.step == 1 or values.min(initial=1) > 1e-6 * values.max(initial=0)
    return second if is_enough else matrix.gram(case) / case.sum()


def _directions(second: Floats, ridge: Floats, blocks: list[slice]) -> tuple[Floats, Floats]:
    """Each block's scale, and the combinations of restrictions that are orthonormal."""
    scale = np.ones(len(second))
    for block in blocks:
        scale[block] = np.sqrt(np.diag(second)[block].max(initial=0)) or 1
    values, vectors = np.linalg.eigh((second + ridge) / np.outer(scale, scale))
    kept = values > _REDUNDANT * min(values.max(initial=0), len(values))
    return scale, vectors[:, kept] / np.sqrt(values[kept]) / scale[:, None]


def solve_batch(
    restrictions: Restrictions, initial: Floats, case: Floats, goal: Floats, guide: Guide
) -> tuple[Floats, Bools]:
    """W / W0 for many replicates. Gradients are exact, so the guide changes only the path."""
    rows = case.sum(axis=1, keepdims=True)
    directions = guide.solution.directions
    everyone = restrictions, initial * (case / rows), goal / rows
    subsets = {len(case): everyone}

    def objective(params: Floats, members: Ints, fresh: Bools) -> tuple[Floats, Floats, Floats]:
        if len(members) not in subsets:
            subsets.clear()
            mine = everyone[1][members], everyone[2][members]
            subsets[len(members)] = restrictions.members(members), *mine
        own, base, target = subsets[len(members)]
        multipliers = params @ directions.T
        weights = factor(own.tilt(multipliers))
        weights *= base
        value = weights.sum(axis=1) - np.einsum("br,br->b", target, multipliers)
        hessian = (
            guide.gram(weights if fresh.all() else weights[fresh]) if fresh.any() else np.zeros(0)
        )
        return value, (own.totals(weights) - target) @ directions, hessian.astype(float)

    found = minimise(objective, np.tile(guide.start, (len(case), 1)), _GUIDED)
    multipliers = found.params @ directions.T
    factors = factor(restrictions.tilt(multipliers))
    left = restrictions.totals(factors * everyone[1]) - everyone[2]
    met = (np.abs(left) <= _TOLERANCE * guide.solution.scale).all(axis=1)
    return factors, found.converged & met
