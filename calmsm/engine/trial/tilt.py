"""One step's calibration: tilting the uncensored towards the means of all those at risk."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from calmsm.arrays import Bools, Floats, Ints
from calmsm.models.columns import Gram
from calmsm.models.newton import DRIFT, Evaluated, Minimum, Settings, minimise

# A spread below this fraction of a term's size is rounding, so the term is constant.
_ROUNDING = 1e-12
_TOLERANCE = 1e-8
# Such a lambda is so large that rounding shows in the weights.
_LOOSE_TOLERANCE = 1e-4
# No weight reaches 0, or none might be left once the clones who carry it all have gone.
_LEAST_WEIGHT = 1e-30
_EASING = [10.0**power for power in (*range(12, 0, -1), 0, 0)]
# With a solution the objective is at least the log of the smallest uncensored weight.
_UNBOUNDED = -1_000.0


@dataclass(frozen=True, eq=False)
class Tilted:
    """A row per replicate. The `weights` of the uncensored add up to 1."""

    weights: Floats
    solved: Bools
    # For each term, its lambda: the largest are those that are hardest to balance.
    multipliers: Floats


def _standardise(terms: Floats, before: Floats) -> tuple[Floats, Floats, Floats]:
    """Centred terms, with each replicate's weighted mean and 1 / SD of them (0 if constant)."""
    weights = before / before.sum(axis=1, keepdims=True)
    centre = terms.mean(axis=1)
    centred = terms - centre[:, None]
    mean = weights @ centred.T
    square = weights @ (centred * centred).T
    variance = square - mean**2
    varies = variance > _ROUNDING * square + (_ROUNDING * centre) ** 2
    return centred, mean, varies / np.sqrt(np.where(varies, variance, 1))


def _normalise(logs: Floats) -> tuple[Floats, Floats]:
    """In place: exp(logs) over its sum. Also the log of that sum."""
    top = logs.max(axis=1, keepdims=True)
    logs -= top
    weights = np.exp(logs, out=logs)
    total = weights.sum(axis=1, keepdims=True)
    weights /= total
    return weights, (np.log(total) + top)[:, 0]


@dataclass(frozen=True, eq=False)
class _StepProblem:
    """The centred terms and log weights of the uncensored; by replicate, the mean and 1 / SD."""

    gram: Gram
    logs: Floats
    mean: Floats
    inverse: Floats

    def subset(self, chosen: Any) -> "_StepProblem":
        return _StepProblem(self.gram, self.logs[chosen], self.mean[chosen], self.inverse[chosen])

    def tilted(self, params: Floats) -> Floats:
        """log(base) + Z lambda, as (replicates, uncensored)."""
        return np.asarray(self.logs + (params * self.inverse) @ self.gram.left)

    def search(self, start: Floats, ridge: Floats, settings: Settings) -> Minimum:
        """For the move from `start`, which keeps the objective small enough to compare."""
        identity = np.eye(start.shape[1])
        moved = replace(self, logs=self.tilted(start)) if start.any() else self
        moved = replace(moved, logs=moved.logs - moved.logs.max(axis=1, keepdims=True))

        def objective(move: Floats, active: Ints, fresh: Bools) -> Evaluated:
            own = moved if len(active) == len(start) else moved.subset(active)
            shrunk = ridge[active, None] * (start[active] + move / 2)
            weights, value = _normalise(own.tilted(move))
            value += np.einsum("br,br->b", move, shrunk - own.inverse * own.mean)
            reached = weights @ self.gram.left.T
            gradient = (reached - own.mean) * own.inverse + shrunk + ridge[active, None] * move / 2
            if not fresh.any():
                return value, gradient, np.zeros(0)
            reached = reached[fresh]
            scale = own.inverse[fresh]
            hessian = self.gram(weights[fresh]) - reached[:, :, None] * reached[:, None]
            hessian *= scale[:, :, None] * scale[:, None]
            return value, gradient, hessian + ridge[active[fresh], None, None] * identity

        return minimise(objective, np.zeros(start.shape), settings)

    def check(self, params: Floats, ridge: Floats, tolerance: float) -> Tilted:
        """The weights at `params`, solved where the gradient is within the tolerance."""
        weights = _normalise(self.tilted(params))[0]
        shrunk = ridge[:, None] * params
        gradient = (weights @ self.gram.left.T - self.mean) * self.inverse + shrunk
        size = 1 + np.abs(shrunk).max(axis=1, initial=0)
        solved = np.abs(gradient).max(axis=1, initial=0) <= tolerance * size
        return Tilted(weights, solved, params)


def _eased(problem: _StepProblem, ridge: Floats) -> Floats:
    """Far outside the range of the uncensored the objective bends sharply: ease the penalty down.

    Where rounding hides the last minimum, the least penalty that had one gives the weights.
    """
    params = np.zeros(problem.mean.shape)
    weights = _normalise(problem.logs.copy())[0]
    for factor in _EASING:
        params += problem.search(params, ridge * factor, Settings()).params
        found = problem.check(params, ridge * factor, _LOOSE_TOLERANCE)
        weights[found.solved] = found.weights[found.solved]
    return weights


def tilt(
    terms: Floats, before: Floats, base: Floats, uncensored: Floats, rho: float | None
) -> Tilted:
    """Minimise log sum(base * exp(Z lambda)) + rho / (2 uncensored) |lambda|^2.

    `terms` and `before` cover those at risk, and `base` the `uncensored`, who come first and are
    counted for each replicate. With no `rho`, it is the number of terms that vary.
    """
    centred, mean, inverse = _standardise(terms, before)
    problem = _StepProblem(Gram(centred[:, : base.shape[1]]), np.log(base), mean, inverse)
    ridge = (np.count_nonzero(inverse, axis=1) if rho is None else rho) / uncensored
    settings = Settings(floor=_UNBOUNDED) if rho == 0 else Settings()
    found = problem.search(np.zeros(mean.shape), ridge, settings)
    result = problem.check(found.params, ridge, _TOLERANCE)
    if rho == 0:
        # Balance that holds only as some weights go to zero is no solution.
        for replicate in np.flatnonzero(result.solved & found.unsettled):
            moves = (found.last_step[replicate] * inverse[replicate]) @ problem.gram.left
            result.solved[replicate] = np.ptp(moves[base[replicate] > 0]) < DRIFT
    elif len(hard := np.flatnonzero(~result.solved)):
        result.weights[hard] = _eased(problem.subset(hard), ridge[hard])
        result.solved[hard] = np.isfinite(result.weights[hard]).all(axis=1)
    np.maximum(result.weights, _LEAST_WEIGHT, out=result.weights, where=base > 0)
    return result
