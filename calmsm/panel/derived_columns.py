"""Columns that change over follow-up, yet were computed from a clock or from treatment alone.

These tests cost more than those of `variation`, and so are for a column that those do not explain.
"""

from collections.abc import Iterator
from itertools import combinations

import numpy as np
import pandas as pd

from calmsm.arrays import Bools, Floats, Ints
from calmsm.panel.dependence import FEWEST_WITNESSES, is_recoding, some_of
from calmsm.panel.table import Table

_ENOUGH_ROWS = 10_000
_FEWEST_PATIENTS = 200
_MOST_STEPS = 200
_FEW_LEVELS = 3
# A disease has no more stages than this.
_MOST_STAGES = 10
# How many coincidences must be expected, before their absence says anything.
_TELLING = 10


def some_patients(table: Table) -> Bools:
    """All the rows of a random sample of the patients."""
    if len(table) <= _ENOUGH_ROWS:
        return np.ones(len(table), dtype=bool)
    patients = table.patient[table.is_first]
    enough = max(_FEWEST_PATIENTS, _ENOUGH_ROWS * len(patients) // len(table))
    is_chosen = np.zeros(len(table.ids), dtype=bool)
    is_chosen[some_of(patients, enough)] = True
    return is_chosen[table.patient]


def follows_from(values: Floats, source: Floats) -> bool:
    """A threshold of a covariate may equal a harmless column, but the covariate holds more."""
    return len(np.unique(values)) <= len(np.unique(source)) and is_recoding(values, source)


def summarises_treatment(table: Table, values: Floats, treatments: list[Floats]) -> bool:
    """Such as the peak dose so far, or a count of visits at a high dose or on two treatments."""
    # Where patients share their histories, `follows_treatment` has tried every function of them.
    if len(treatments) == 1 and len(pd.unique(treatments[0])) <= _FEW_LEVELS:
        return False
    return any(follows_from(*pair) for pair in _pairings(table, values, treatments))


def scales_treatment(table: Table, values: Floats, treatments: list[Floats]) -> bool:
    """Whether it is treatment history in a unit of each patient's own, such as mg per kg."""
    patient = table.patient[_paired(table, values, treatments)]
    for target, source in _pairings(table, values, treatments):
        size = np.abs(target).max(initial=0)
        if (np.abs(target[source == 0]) > 1e-5 * size).any():
            continue
        spread = np.bincount(patient, source**2)
        unit = np.bincount(patient, source * target) / np.where(spread > 0, spread, 1)
        # One row fits any unit. Only a second one that agrees with it is a witness.
        witnesses = (np.bincount(patient, target != 0) > 1).sum()
        is_exact = (np.abs(target - unit[patient] * source) <= 1e-5 * size).all()
        if is_exact and witnesses >= _TELLING:
            return True
    return False


def _pairings(
    table: Table, values: Floats, treatments: list[Floats]
) -> Iterator[tuple[Floats, Floats]]:
    """The column and its change, each with each summary of treatment now or a row earlier."""
    rows = _paired(table, values, treatments)
    if not len(rows):
        return
    # Rounding keeps equal changes equal.
    size = np.abs(values[rows]).max() or 1.0
    change = np.round((values[rows] - values[rows - 1]) / size, 9)
    courses = [np.nan_to_num(each) for each in treatments]
    for one, other in combinations(courses.copy(), 2):
        # The second tells apart every combination of two treatments' levels.
        courses += [one * other, one * (np.ptp(other) + 1) + other]
    for course in courses:
        so_far = pd.Series(course).groupby(table.patient)
        total = so_far.cumsum().to_numpy()
        mean = total / (so_far.cumcount().to_numpy() + 1)
        for source in (rows, rows - 1):
            yield change, course[source]
            for summary in (course, total, mean, so_far.cummax().to_numpy()):
                yield values[rows], summary[source]


def _paired(table: Table, values: Floats, treatments: list[Floats]) -> Ints:
    """The rows on which all are known, as they are on the patient's row before."""
    is_known = np.isfinite([values, *treatments]).all(axis=0)
    return np.flatnonzero(~table.is_first & is_known & np.roll(is_known, 1))


class Steps:
    """A column's stays at each of its levels. `table` holds only rows where it is known."""

    def __init__(self, table: Table, values: Floats) -> None:
        self.table = table
        self.level = pd.factorize(values)[0]
        self.moves = ~table.is_first & (self.level != np.roll(self.level, 1))
        self.first = np.flatnonzero(table.is_first | self.moves)
        self.last = np.append(self.first[1:], len(table)) - 1

    @property
    def is_one_way(self) -> bool:
        """Whether it moves through a few levels, and nobody returns to one that they left."""
        if self.moves.sum() < FEWEST_WITNESSES or self.level.max() >= _MOST_STEPS:
            return False
        stays = self.table.patient[self.first] * np.int64(_MOST_STEPS) + self.level[self.first]
        return len(pd.unique(stays)) == len(stays)

    def rises_with(self, clock: Floats, moment: Ints) -> bool:
        """Whether, at each moment, the patients whose clock is ahead are at the later levels.

        The direction matters: by their time of progression, those ahead are at the earlier stages.
        """
        # At irregular visits a patient may have a moment to themselves, which shows nothing.
        is_shared = np.bincount(moment)[moment[self.moves]] >= _TELLING
        if is_shared.mean() <= 0.5 or not np.isfinite(clock).all():
            return False
        order = np.lexsort((clock, moment))
        changes = (np.diff(self.level[order]) != 0) & (np.diff(moment[order]) == 0)
        if not changes.any() or (np.diff(clock[order])[changes] == 0).any():
            return False
        # Labels have no order. It is enough that moves and clock never put two levels both ways.
        count = self.level.max() + 1
        precedes = np.zeros((count, count))
        precedes[self.level[order][:-1][changes], self.level[order][1:][changes]] = 1
        moves = (self.level[np.roll(self.moves, -1)], self.level[self.moves])
        if precedes[moves].sum() < FEWEST_WITNESSES:
            return False
        precedes[moves] = 1
        for _ in range(int(count).bit_length()):
            precedes = np.sign(precedes + precedes @ precedes)
        return not precedes.diagonal().any()

    def keeps_time(self) -> bool:
        """Whether each level lasts equally long for everyone, as a year of age does."""
        table = self.table
        level = self.level[self.first]
        count = level.max() + 1
        is_entered = self.moves[self.first]
        is_left = ~table.is_last[self.last]
        # The years since a relapse keep time too, but most patients begin them from one level.
        if np.bincount(level[~is_entered]).max() > (~is_entered).sum() / 2:
            return False
        following = self.level[self.last[is_left] + 1]
        if len(pd.unique(level[is_left] * count + following)) > len(pd.unique(level[is_left])):
            return False
        is_whole = is_entered & is_left
        longest = np.full(count, np.inf)
        spans = table.times[self.last[is_whole] + 1] - table.times[self.first[is_whole] - 1]
        np.minimum.at(longest, level[is_whole], spans)
        if (table.times[self.last] - table.times[self.first] >= longest[level]).any():
            return False
        if count <= _MOST_STAGES and is_whole.sum() < _TELLING:
            return False
        # Were the moves random, this many more would have come soon after the one before.
        waits = self.last - self.first
        rate = np.bincount(level, is_left) / np.bincount(level, waits + is_left).clip(1)
        return bool((rate[level] * waits)[is_entered].sum() >= _TELLING)
