"""A treatment: the ratio of two densities, and scores that sum to zero along each history."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from calmsm.arrays import Bools, Floats, consecutive, gather
from calmsm.engine.failure import Failure, Failures
from calmsm.engine.process import Fits, Process, Slopes, Terms, WeightModel
from calmsm.engine.restrictions import Block, History, Part, Placed
from calmsm.panel.grid import Tile


@dataclass(frozen=True, eq=False)
class Treatment(Process):
    name: str
    # (numerator, denominator) for each component of the density.
    steps: list[tuple[WeightModel, WeightModel]]
    # The balance columns of each linear predictor.
    columns: list[Placed]
    terms: list[Terms]
    # For each level of a categorical treatment, the patients who have it on a modelled row.
    levels: Bools

    @property
    def numerators(self) -> list[WeightModel]:
        return [numerator for numerator, _ in self.steps]

    @property
    def models(self) -> list[WeightModel]:
        return [model for step in self.steps for model in step]

    def log_factors(self, fits: Fits) -> dict[str, Floats]:
        total: Any = 0.0
        for numerator, denominator in self.steps:
            total += numerator.log_probability(fits)
            total -= denominator.log_probability(fits)
        return {self.name: total}

    def block(self, fits: Fits, history: History) -> Block:
        scores = [
            gather(_finite(score), model.place)
            for model in self.numerators
            for score in model.regression.fitted(fits[model.name]).score
        ]
        for score in scores if history.kept is not None else ():
            score *= history.kept
        return _Scores(self.name, history, self.columns, scores)

    def is_harmless(self, model: WeightModel, rows: Bools, fits: Fits, member: int) -> bool:
        """It is where the numerator is certain of the same treatments, so that the ratio is 1."""
        numerator = next(step[0] for step in self.steps if model in step)
        its = fits[numerator.name].separated.get(member)
        if its is None or its.all():
            return False
        return bool((gather(rows * 1.0, model.place) <= gather(its * 1.0, numerator.place)).all())

    def failures(self, counts: Floats) -> Failures:
        absent = np.flatnonzero((counts @ self.levels.T == 0).any(axis=1))
        return dict.fromkeys(absent.tolist(), Failure(f"a level of the {self.name} is absent"))

    def pull_back(self, fits: Fits, case: Floats, per_factor: Floats | None, slopes: Slopes) -> Any:
        total, slot, nothing = 0.0, 0, np.zeros(slopes.log_kept.shape)
        for numerator, denominator in self.steps:
            slots = range(slot, slot := slot + len(numerator.regression.columns))
            scores = [numerator.by_pattern(nothing + slopes.parts[self.name, s]) for s in slots]
            per_log = numerator.by_pattern(nothing if per_factor is None else per_factor)
            total += numerator.pull_back(fits, case, per_log, scores)
            if per_factor is not None:
                total += denominator.pull_back(fits, case, -denominator.by_pattern(per_factor))
        return total


def _finite(values: Floats) -> Floats:
    return values if np.isfinite(values.sum()) else np.nan_to_num(values, posinf=0, neginf=0)


@dataclass(frozen=True, eq=False)
class _Scores(Block):
    """`scores` are the numerator's derivatives in each linear predictor, times `history.kept`."""

    name: str
    history: History
    columns: list[Placed]
    scores: list[Floats]

    @cached_property
    def slices(self) -> list[slice]:
        return consecutive(map(len, self.columns))

    @property
    def size(self) -> int:
        return self.slices[-1].stop

    @property
    def is_fixed(self) -> bool:
        return False

    def members(self, chosen: Any) -> Block:
        scores = [score[chosen] for score in self.scores]
        return replace(self, history=self.history.members(chosen), scores=scores)

    def tilt(self, multipliers: Floats) -> Floats:
        total: Any = None
        for at, columns, score in zip(self.slices, self.columns, self.scores):
            term = columns.combine(multipliers[:, at])
            term *= score
            total = term if total is None else np.add(total, term, out=total)
        return self.history.so_far(total)

    def totals(self, weights: Floats) -> Floats:
        ahead = self.history.ahead(weights)
        return np.hstack([c.totals(ahead * score) for c, score in zip(self.columns, self.scores)])

    def parts(self, tiles: Sequence[Tile]) -> Iterator[Part]:
        kept, before = self.history.kept, None
        for tile in tiles:
            rows = tile.rows
            sums = np.empty((len(self.scores[0]), self.size, rows.stop - rows.start))
            for at, columns, score in zip(self.slices, self.columns, self.scores):
                np.multiply(columns.at(rows), score[:, None, rows], out=sums[:, at])
            before = tile.cumulate(sums, before)
            if (early := self.history.first_target - rows.start) > 0 or kept is not None:
                sums = sums.copy() if kept is None else sums * (1 / kept[:, None, rows])
                sums[..., : max(early, 0)] = 0
            yield Part(sums)

    def pull_back(self, multipliers: Floats, weights: Floats, slopes: Slopes) -> None:
        ahead, kept = self.history.ahead(weights), self.history.kept
        for slot, (at, columns) in enumerate(zip(self.slices, self.columns)):
            change = columns.combine(multipliers[:, at]) * ahead
            slopes.parts[self.name, slot] += change if kept is None else change * kept
            slopes.log_kept += change * self.scores[slot]
        slopes.log_kept -= weights * self.tilt(multipliers)
