"""Calibration: W = W0 exp(K lambda), where lambda minimises the convex sum(W) - l'lambda.

Weights and goals are divided by the count of rows, so that tolerances are absolute.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from calmsm.arrays import Bools, Floats, Ints
from calmsm.engine.coordinates import Coordinates, plain_coordinates
from calmsm.engine.moments import Moments, factor, moments
from calmsm.engine.restrictions import Restrictions, Written
from calmsm.models.gram import Gram
from calmsm.models.newton import DRIFT, Minimum, Settings, minimise

_TOLERANCE = 1e-8
# With a solution the objective per row is about minus the mean of W log(W / W0).
_UNBOUNDED = -1_000.0
_GUIDED = Settings(iterations=30, tolerance=1e-17, ridge=1e-6, reuse_below=0.1)
_MOST_GUIDE_CELLS = 8_000_000


class Solution(NamedTuple):
    """Each array has a row per replicate. `factors` is W / W0, for the caller to use up."""

    coordinates: Coordinates
    params: Floats
    factors: Floats
    solved: Bools

    @property
    def multipliers(self) -> Floats:
        return self.coordinates.multipliers(self.params)


@dataclass(frozen=True, eq=False)
class Guide:
    """The full data's solution. If its K is small, that stands in for a replicate's Hessian."""

    coordinates: Coordinates
    start: Floats
    gram: Gram | None
    # The blocks that are the same in every replicate, by their place.
    fixed: dict[int, Written]

    @classmethod
    def of(cls, solution: Solution, restrictions: Restrictions) -> "Guide":
        gram, fixed = None, {}
        if restrictions.size * len(restrictions.history.grid) <= _MOST_GUIDE_CELLS:
            matrix = restrictions.written()
            gram, pairs = (
                Gram(matrix.astype(np.float32)),
                zip(restrictions.slices, restrictions.blocks),
            )
            fixed = {n: Written(matrix[at].copy()) for n, (at, b) in enumerate(pairs) if b.is_fixed}
        return cls(solution.coordinates, solution.params[0], gram, fixed)


@dataclass(frozen=True, eq=False)
class Calibration:
    """A batch of problems. `base` is the initial weights times the case weights."""

    restrictions: Restrictions
    base: Floats
    goal: Floats
    coordinates: Coordinates

    def members(self, chosen: Any) -> "Calibration":
        own = self.restrictions.members(chosen), self.base[chosen], self.goal[chosen]
        return Calibration(*own, self.coordinates.members(chosen))

    def _moments(self, multipliers: Floats, fresh: Bools, guide: Gram | None) -> Moments:
        if guide is None:
            found = moments(self.restrictions, self.base, multipliers, with_gram=bool(fresh.any()))
            return found._replace(gram=found.gram[fresh]) if fresh.any() else found
        weights = factor(self.restrictions.tilt(multipliers))
        weights *= self.base
        gram = guide(weights if fresh.all() else weights[fresh]) if fresh.any() else np.zeros(0)
        return Moments(weights.sum(axis=1), self.restrictions.totals(weights), gram)

    def _minimise(self, start: Floats, settings: Settings, guide: Gram | None) -> Minimum:
        subsets = {len(start): self}

        def objective(params: Floats, members: Ints, fresh: Bools) -> tuple[Floats, Floats, Floats]:
            if len(members) not in subsets:
                subsets.clear()
                subsets[len(members)] = self.members(members)
            own = subsets[len(members)]
            multipliers, pull = own.coordinates.multipliers(params), own.coordinates.ridge * params
            total, totals, gram = own._moments(multipliers, fresh, guide)
            value = total - (own.goal * multipliers).sum(axis=1) + (pull * params).sum(axis=1) / 2
            hessian = own.coordinates.members(fresh).hessian(gram) if fresh.any() else gram
            return value, own._gradient(totals - own.goal, params), hessian

        is_exact = self.coordinates.scale is not None
        return minimise(
            objective, start, replace(settings, floor=_UNBOUNDED if is_exact else -np.inf)
        )

    def _gradient(self, left: Floats, params: Floats) -> Floats:
        return self.coordinates.gradient(left[:, None])[:, 0] + self.coordinates.ridge * params

    def _checked(self, found: Minimum) -> Solution:
        """Every restriction is checked, those that were set aside as redundant too."""
        coordinates = self.coordinates
        factors = factor(self.restrictions.tilt(coordinates.multipliers(found.params)))
        left = self.restrictions.totals(factors * self.base) - self.goal
        if coordinates.scale is None:
            met = np.abs(self._gradient(left, found.params)) <= _TOLERANCE
        else:
            met = np.abs(left) <= _TOLERANCE * coordinates.scale
        return Solution(coordinates, found.params, factors, found.converged & met.all(axis=1))

    def solve(self) -> Solution:
        """One problem, by Newton's method with the exact Hessian."""
        found = self._minimise(np.zeros((1, self.coordinates.size)), Settings(), None)
        solution = self._checked(found)
        if solution.solved[0] and found.unsettled[0] and self.coordinates.scale is not None:
            # Restrictions that hold only as some weights go to zero have no solution.
            drift = self.restrictions.tilt(self.coordinates.multipliers(found.last_step))
            solution.solved[0] = np.abs(drift[self.base > 0]).max() < DRIFT
        return solution

    def solve_near(self, guide: Guide) -> Solution:
        """Many replicates. Gradients are exact, so the guide changes only the path."""
        found = self._minimise(np.tile(guide.start, (len(self.base), 1)), _GUIDED, guide.gram)
        return self._checked(found)


def exact_coordinates(restrictions: Restrictions, case: Floats, runs: list[slice]) -> Coordinates:
    """For one problem, whose rows count `case` times."""
    return plain_coordinates(moments(restrictions, case / case.sum()).gram[0], runs)
