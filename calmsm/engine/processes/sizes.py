"""The weights at some visits must add up to the number of patients who are there."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from calmsm.arrays import Floats, sum_by
from calmsm.engine.process import Fits, Process, Terms
from calmsm.engine.restrictions import Block, Gradient, History, Part
from calmsm.panel.grid import Grid, Tile


class Sizes(Process):
    """It has no factor of its own, only a restriction for each of `visits`."""

    def __init__(self, name: str, visits: range) -> None:
        self.name = name
        self.visits = visits
        self.terms = [Terms(len(visits))]

    def block(self, fits: Fits, history: History) -> Block:
        return _Counts(history.grid, self.visits)


@dataclass(frozen=True, eq=False)
class _Counts(Block):
    """K has an indicator of each of `visits`, which count from 1."""

    grid: Grid
    visits: range

    @property
    def size(self) -> int:
        return len(self.visits)

    @property
    def _own(self) -> slice:
        return slice(self.visits.start - 1, self.visits.stop - 1)

    def _by_visit(self, multipliers: Floats) -> Floats:
        """As (replicates, all visits), with 0 at those without a restriction."""
        every = np.zeros((len(multipliers), self.grid.visits))
        every[:, self._own] = multipliers
        return every

    def tilt(self, multipliers: Floats) -> Floats:
        return np.repeat(self._by_visit(multipliers), self.grid.sizes, axis=1)

    def totals(self, weights: Floats) -> Floats:
        return np.add.reduceat(weights, self.grid.starts[:-1], axis=1)[:, self._own]

    def goal(self, case: Floats) -> Floats:
        """The case weight of the patients whose follow-up reaches each visit."""
        leaving = sum_by(case, self.grid.length - 1, self.grid.visits)
        return np.cumsum(leaving[:, ::-1], axis=1)[:, ::-1][:, self._own]

    def parts(self, tiles: Sequence[Tile]) -> Iterator[Part]:
        for tile in tiles:
            number = self.grid.visit[tile.rows] - self.visits.start
            within = np.clip(number, 0, self.size - 1)
            yield Part(np.empty((1, 0, len(number))), [(within, (within == number)[None] * 1.0)])

    def pull_back_goal(self, multipliers: Floats, case: Floats, gradient: Gradient) -> None:
        totals = np.cumsum(np.pad(self._by_visit(multipliers), ((0, 0), (1, 0))), axis=1)
        gradient.case += totals[:, self.grid.length]
