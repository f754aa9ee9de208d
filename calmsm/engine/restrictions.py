"""The restrictions K'W = l, as products with K that never form it for each replicate."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from calmsm.arrays import Bools, Floats, Ints, consecutive
from calmsm.engine.row_blocks import Stacked
from calmsm.panel.grid import Grid


@dataclass(frozen=True, eq=False)
class RestrictionColumns:
    """What does not change between replicates. Restrictions are rows, as everywhere.

    The treatment block has orthonormal columns on the grid for each linear predictor. The
    other blocks are `fixed`, whose leading rows are the censoring block; where that block
    is stabilised, kappa times `leaving` is still to be subtracted from it.
    """

    grid: Grid
    is_target: Bools
    treatment: list[Floats]
    fixed: Floats
    leaving: Floats | None
    # Each patient's share of l for the fixed blocks, before kappa.
    shares: Floats
    # To the user's own terms: K = loadings' K, lambda = transform lambda.
    loadings: Floats
    transform: Floats
    spared: Bools

    @cached_property
    def slices(self) -> list[slice]:
        """Each treatment predictor's restrictions, then the fixed ones."""
        return consecutive(len(block) for block in (*self.treatment, self.fixed))

    @cached_property
    def first_target(self) -> int:
        return int(np.argmax(self.is_target))

    @property
    def leaving_slice(self) -> slice:
        start = self.slices[-1].start
        return slice(start, start + (0 if self.leaving is None else len(self.leaving)))


@dataclass(frozen=True, eq=False)
class Restrictions:
    """K and l for a batch of replicates, each at its own fit of the numerators.

    `scores` are the numerator's derivatives in each linear predictor. With stabilised
    censoring, `kappa` is each row's own factor and `kept` the product of the earlier ones.
    """

    columns: RestrictionColumns
    scores: list[Floats]
    kappa: Floats | None
    baseline_kappa: Floats | None
    kept: Floats | None

    def members(self, chosen: Any) -> "Restrictions":
        def pick(values: Floats | None) -> Floats | None:
            return None if values is None else values[chosen]

        return replace(
            self,
            scores=[score[chosen] for score in self.scores],
            kappa=pick(self.kappa),
            baseline_kappa=pick(self.baseline_kappa),
            kept=pick(self.kept),
        )

    def goal(self, case: Floats) -> Floats:
        """l."""
        columns = self.columns
        goal = np.zeros((len(case), len(columns.spared)))
        goal[:, columns.slices[-1]] = case @ columns.shares.T
        if self.baseline_kappa is not None and columns.leaving is not None:
            shares = columns.shares[: len(columns.leaving)]
            goal[:, columns.leaving_slice] = (case * self.baseline_kappa) @ shares.T
        return goal

    def history(self, terms: Floats) -> Floats:
        """In place: on target rows the sum of the patient's terms so far, with P_k / P_j."""
        if self.kept is not None:
            terms *= self.kept
        self.columns.grid.cumulate(terms)
        if self.kept is not None:
            terms /= self.kept
        terms[..., : self.columns.first_target] = 0
        return terms

    def reach(self, weights: Floats) -> Floats:
        """The transpose of `history`: the total weight that bears on each row's treatment."""
        total = weights.copy() if self.kept is None else weights / self.kept
        total[..., : self.columns.first_target] = 0
        self.columns.grid.cumulate_back(total)
        return total if self.kept is None else total * self.kept

    def treatment_tilt(self, multipliers: Floats) -> Floats:
        total = None
        for at, block, score in zip(self.columns.slices, self.columns.treatment, self.scores):
            term = multipliers[:, at] @ block
            term *= score
            total = term if total is None else np.add(total, term, out=total)
        assert total is not None
        return self.history(total)

    def tilt(self, multipliers: Floats) -> Floats:
        """K lambda."""
        columns = self.columns
        tilt = multipliers[:, columns.slices[-1]] @ columns.fixed
        if columns.leaving is not None and self.kappa is not None:
            tilt -= self.kappa * (multipliers[:, columns.leaving_slice] @ columns.leaving)
        if self.scores:
            tilt += self.treatment_tilt(multipliers)
        return tilt

    def totals(self, weights: Floats) -> Floats:
        """K'W."""
        columns = self.columns
        reach = self.reach(weights) if self.scores else weights
        parts = [(reach * score) @ block.T for score, block in zip(self.scores, columns.treatment)]
        totals = np.hstack([*parts, weights @ columns.fixed.T])
        if columns.leaving is not None and self.kappa is not None:
            totals[:, columns.leaving_slice] -= (weights * self.kappa) @ columns.leaving.T
        return totals

    def matrix(self) -> Stacked:
        """K' itself, for a batch of one."""
        columns, fixed = self.columns, self.columns.fixed
        treatment = np.empty((columns.slices[-1].start, len(columns.grid)))
        for at, block, score in zip(columns.slices, columns.treatment, self.scores):
            self.history(np.multiply(block, score, out=treatment[at]))
        if columns.leaving is None or self.kappa is None:
            return Stacked.of(treatment, fixed)
        censoring, size = self.kappa * columns.leaving, len(columns.leaving)
        return Stacked.of(
            treatment, np.subtract(fixed[:size], censoring, out=censoring), fixed[size:]
        )


class Block(NamedTuple):
    """Restrictions that are not of the treatment, with the fields of `RestrictionColumns`."""

    fixed: Floats
    shares: Floats
    leaving: Floats | None = None

    def then(self, other: "Block") -> "Block":
        if not len(other.fixed):
            return self
        fixed, shares = np.vstack([self.fixed, other.fixed]), np.vstack([self.shares, other.shares])
        return Block(fixed, shares, self.leaving)


def size_block(grid: Grid, visits: Ints) -> Block:
    """An indicator of each visit, and the patients who have a row there."""
    length = np.bincount(grid.patient, minlength=grid.patients)
    return Block((grid.visit == visits[:, None]) * 1.0, (length >= visits[:, None]) * 1.0)
