"""One step's calibration: tilting the stayers' weights towards the means of those at risk."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from calmsm.arrays import Bools, Floats, Ints
from calmsm.models.columns import Gram
from calmsm.models.newton import DRIFT, Minimum, Settings, minimise

# A spread below this share of a term's size is rounding, so the term is constant.
_ROUNDING = 1e-12
_TOLERANCE = 1e-8
# Such a lambda is so large that rounding shows in the weights.
_LOOSE_TOLERANCE = 1e-4
# No weight reaches 0, or none might be left once the clones who carry it all have gone.
_LEAST_SHARE = 1e-30
_EASING = [10.0**power for power in (*range(12, 0, -1), 0, 0)]
# With a solution the objective is at least the log of the smallest stayer's share.
_UNBOUNDED = -1_000.0


@dataclass(frozen=True, eq=False)
class Tilted:
    """A row per replicate. The stayers' `shares` add up to 1."""

    shares: Floats
    solved: Bools
    # For each term, its lambda: the largest are those that are hardest to balance.
    multipliers: Floats


def _standardise(terms: Floats, before: Floats) -> tuple[Floats, Floats, Floats]:
    """Centred terms, with each replicate's weighted mean and 1 / SD of them (0 if constant)."""
    shares = before / before.sum(axis=1, keepdims=True)
    centre = terms.mean(axis=1)
    centred = terms - centre[:, None]
    mean, square = shares @ centred.T, shares @ (centred * centred).T
    variance = square - mean**2
    varies = variance > _ROUNDING * square + (_ROUNDING * centre) ** 2
    return centred, mean, varies / np.sqrt(np.where(varies, variance, 1))


def _shares(logs: Floats) -> tuple[Floats, Floats]:
    """In place: exp(logs) over its sum. Also the log of that sum."""
    top = logs.max(axis=1, keepdims=True)
    logs -= top
    shares = np.exp(logs, out=logs)
    total = shares.sum(axis=1, keepdims=True)
    shares /= total
    return shares, (np.log(total) + top)[:, 0]


@dataclass(frozen=True, eq=False)
class _Problem:
    """The stayers' centred terms and log weights; and by replicate, what standardises the terms."""

    gram: Gram
    logs: Floats
    mean: Floats
    inverse: Floats

    def members(self, chosen: Any) -> "_Problem":
        return _Problem(self.gram, self.logs[chosen], self.mean[chosen], self.inverse[chosen])

    def tilted(self, params: Floats) -> Floats:
        return np.asarray(self.logs + (params * self.inverse) @ self.gram.left)

    def search(self, start: Floats, ridge: Floats, settings: Settings) -> Minimum:
        """For the move from `start`, which keeps the objective small enough to compare."""
        terms, identity = self.gram.left, np.eye(start.shape[1])
        moved = replace(self, logs=self.tilted(start)) if start.any() else self
        moved = replace(moved, logs=moved.logs - moved.logs.max(axis=1, keepdims=True))

        def objective(move: Floats, members: Ints, fresh: Bools) -> tuple[Floats, Floats, Floats]:
            own = moved if len(members) == len(start) else moved.members(members)
            pull = ridge[members, None] * (start[members] + move / 2)
            shares, value = _shares(own.tilted(move))
            value += np.einsum("br,br->b", move, pull - own.inverse * own.mean)
            reached = shares @ terms.T
            gradient = (reached - own.mean) * own.inverse + pull + ridge[members, None] * move / 2
            if not fresh.any():
                return value, gradient, np.zeros(0)
            reached, scale = reached[fresh], own.inverse[fresh]
            hessian = self.gram(shares[fresh]) - reached[:, :, None] * reached[:, None]
            hessian *= scale[:, :, None] * scale[:, None]
            return value, gradient, hessian + ridge[members[fresh], None, None] * identity

        return minimise(objective, np.zeros(start.shape), settings)

    def check(self, params: Floats, ridge: Floats, tolerance: float) -> Tilted:
        shares, pull = _shares(self.tilted(params))[0], ridge[:, None] * params
        left = (shares @ self.gram.left.T - self.mean) * self.inverse + pull
        size = 1 + np.abs(pull).max(axis=1, initial=0)
        return Tilted(shares, np.abs(left).max(axis=1, initial=0) <= tolerance * size, params)


def _eased(problem: _Problem, ridge: Floats) -> Floats:
    """Far outside the stayers' range the objective has sharp bends: ease the penalty down.

    Where rounding hides the last minimum, the least penalty that had one gives the shares.
    """
    params, shares = np.zeros(problem.mean.shape), _shares(problem.logs.copy())[0]
    for factor in _EASING:
        params += problem.search(params, ridge * factor, Settings()).params
        found = problem.check(params, ridge * factor, _LOOSE_TOLERANCE)
        shares[found.solved] = found.shares[found.solved]
    return shares


def tilt(
    terms: Floats, before: Floats, base: Floats, uncensored: Floats, rho: float | None
) -> Tilted:
    """Minimise log sum(base * exp(Z lambda)) + rho / (2 stayers) |lambda|^2.

    `terms` and `before` cover those at risk, and `base` the stayers, who come first. `stayers`
    is their number in each replicate. With no `rho`, it is the number of terms that vary.
    """
    centred, mean, inverse = _standardise(terms, before)
    problem = _Problem(Gram(centred[:, : base.shape[1]]), np.log(base), mean, inverse)
    ridge = (np.count_nonzero(inverse, axis=1) if rho is None else rho) / uncensored
    settings = Settings(floor=_UNBOUNDED) if rho == 0 else Settings()
    found = problem.search(np.zeros(mean.shape), ridge, settings)
    result = problem.check(found.params, ridge, _TOLERANCE)
    if rho == 0:
        # Balance that holds only as some weights go to zero is no solution.
        for member in np.flatnonzero(result.solved & found.unsettled):
            moves = (found.last_step[member] * inverse[member]) @ problem.gram.left
            result.solved[member] = np.ptp(moves[base[member] > 0]) < DRIFT
    elif len(hard := np.flatnonzero(~result.solved)):
        result.shares[hard] = _eased(problem.members(hard), ridge[hard])
        result.solved[hard] = np.isfinite(result.shares[hard]).all(axis=1)
    np.maximum(result.shares, _LEAST_SHARE, out=result.shares, where=base > 0)
    return result
