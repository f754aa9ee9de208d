"""Whether a ready-made column was computed from a patient's course of treatment."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from calmsm.arrays import Bools, Floats, Ints
from calmsm.panel.dependence import FEWEST_WITNESSES, first_of_each, is_smooth, is_unusual
from calmsm.panel.table import Table

_ENOUGH_ROWS = 5_000
# A column is still taken for a lag if it is wrong for this share of the patients.
_STRAY_PATIENTS = 0.01
_STRAY_ROWS = 0.05


class _Course(NamedTuple):
    """Whole patients' treatment, with the place of each row's first one in `first`."""

    values: Floats
    first: Ints

    @property
    def position(self) -> Ints:
        return np.arange(len(self.first)) - self.first

    def lag(self, steps: int) -> Floats:
        return np.where(self.position >= steps, np.roll(self.values, steps), np.nan)

    def total(self, values: Floats) -> Floats:
        """The running sum. It is rounded, so that equal sums stay tied between patients."""
        totals = np.cumsum(values)
        unit = np.abs(values).max() or 1.0
        return np.round((totals - totals[self.first] + values[self.first]) / unit, 9) * unit

    def largest(self, values: Floats) -> Floats:
        """The running maximum."""
        distinct, codes = np.unique(values, return_inverse=True)
        offset = self.first * len(distinct)
        return distinct[np.maximum.accumulate(codes + offset) - offset]

    def histories(self) -> Iterator[tuple[str, Floats]]:
        """The history functions of formulas, each with its template."""
        yield "lag({}, fill=0)", self.lag(1)
        yield "lag({}, 2, fill=0)", self.lag(2)
        yield "lag({}, 3, fill=0)", self.lag(3)
        is_known = np.isfinite(self.values)
        yield "cum({})", np.where(is_known, self.total(np.where(is_known, self.values, 0)), np.nan)
        largest = self.largest(np.where(is_known, self.values, -np.inf))
        yield "ever({})", np.where(is_known, largest, np.nan)

    def summaries(self) -> list[Floats]:
        """The value; so far its sum, mean and largest; and whether and when it started."""
        is_known = np.isfinite(self.values)
        lowest = self.values[is_known].min() if is_known.any() else 0.0
        latest = np.maximum.accumulate(np.where(is_known, np.arange(len(is_known)), self.first))
        values = np.where(is_known, self.values, lowest)[latest]
        total = self.total(values)
        largest = self.largest(values)
        has_started = largest > lowest
        started_at = np.where(has_started, self.total(1.0 - has_started), -1.0)
        mean = total / (self.position + 1)
        return [values, total, mean, largest, has_started * 1.0, started_at]


class _Ordering(NamedTuple):
    """Pairs of patients who are neighbours in some key, or tied in it if most are."""

    one: Ints
    other: Ints

    @classmethod
    def of(cls, key: Floats, shuffled: Ints) -> "_Ordering":
        """The data may be sorted by any column, so ties are left in the order of `shuffled`."""
        order = shuffled[np.argsort(key[shuffled], kind="stable")]
        is_tied = np.diff(key[order]) == 0
        pairs = is_tied if is_tied.sum() > len(is_tied) / 2 else slice(None)
        return cls(order[:-1][pairs], order[1:][pairs])

    def disagreement(self, ranks: Floats) -> float:
        """How far the ranks differ between neighbours: 1 if they are unrelated to the key."""
        if not (len(self.one) and (variance := ranks[self.one].var()) > 0):
            return np.inf
        return float(np.mean((ranks[self.one] - ranks[self.other]) ** 2) / (2 * variance))


def _ranks(values: Floats) -> Floats:
    _, codes, counts = np.unique(values, return_inverse=True, return_counts=True)
    return np.asarray((np.cumsum(counts) - counts / 2)[codes])


class _Summaries(NamedTuple):
    """A column for each patient. `later` has the next treatment, then the final summaries."""

    past: Floats
    later: Floats
    goes_on: Bools
    # For each of `later`, pairs of patients who are neighbours in it.
    neighbours: tuple[Ints, Ints]


class Future:
    """Patients' treatment, up to one row of each and after it."""

    def __init__(self, table: Table, treatment: Floats, rows: Ints) -> None:
        self.table = table
        self.treatment = treatment
        self.rows = rows
        present = treatment[rows]
        self.by_present = present.argsort()
        self.is_tied = np.diff(present[self.by_present]) == 0

    @cached_property
    def _summaries(self) -> _Summaries:
        patient = self.table.patient
        starts = patient.searchsorted(patient[self.rows])
        sizes = patient.searchsorted(patient[self.rows], "right") - starts
        first = np.cumsum(sizes) - sizes
        own = np.repeat(starts - first, sizes) + np.arange(sizes.sum())
        summaries = np.array(_Course(self.treatment[own], np.repeat(first, sizes)).summaries())
        now = first + self.rows - starts
        end = first + sizes - 1
        following = np.where(now < end, summaries[0, np.minimum(now + 1, end)], np.nan)
        later = np.vstack([following, summaries[:, end]])
        order = later.argsort()
        # A patient without a next treatment is paired with themselves.
        other = order[:, 1:].copy()
        other[0] = np.where(np.isnan(following[other[0]]), order[0, :-1], other[0])
        return _Summaries(summaries[:, now], later, now < end, (order[:, :-1], other))

    def _recodes_present(self, values: Floats) -> bool:
        """Whether patients with the same treatment on their rows have the same values."""
        ordered = values[self.by_present]
        differs = (ordered[1:] != ordered[:-1]) & self.is_tied
        return bool(not differs.any() and self.is_tied.mean() > 0.5)

    def determines(self, values: Floats, exactly: bool) -> bool:
        """Whether the rows' values follow from the later course of treatment, and not its past.

        With `exactly`, they must also give back the summary that they follow from, as a strong
        predictor of treatment does not.
        """
        is_known = np.isfinite(values)
        if is_known.sum() < 4 * FEWEST_WITNESSES or self._recodes_present(values):
            return False
        summaries = self._summaries
        if is_known.all() and not is_smooth(values, *summaries.neighbours):
            return False
        known = np.random.default_rng(0).permutation(np.flatnonzero(is_known))
        ranks = _ranks(values)
        for number, later in enumerate(summaries.later):
            some = known[np.isfinite(later[known])]
            if summaries.goes_on[some].sum() < 4 * FEWEST_WITNESSES:
                continue
            # Someone who is "ever treated" may have started after their last row began.
            is_flag = number > 0 and ((later == 0) | (later == 1)).all()
            allowed = 0.2 if is_flag else 0.02
            from_later = _Ordering.of(later, some).disagreement(ranks)
            if from_later > allowed or is_unusual(values[some]).sum() < FEWEST_WITNESSES:
                continue
            from_past = min(_Ordering.of(x, known).disagreement(ranks) for x in summaries.past)
            if from_later >= allowed * from_past:
                continue
            if not exactly or _Ordering.of(values, some).disagreement(_ranks(later)) < 0.02:
                return True
        return False


def nearest_history(table: Table, values: Floats, treatment: Floats) -> tuple[str, Ints] | None:
    """A history function of treatment that the values equal, but on a few rows; and those rows.

    The function comes as a template, such as "cum({})".
    """
    patient = table.patient[:_ENOUGH_ROWS]
    head = _Course(treatment[:_ENOUGH_ROWS], patient.searchsorted(patient))
    for template, guess in head.histories():
        # Most columns are no such thing, and show it on their first rows.
        gaps = np.abs(values[:_ENOUGH_ROWS] - guess)
        if (gaps > 1e-6).sum() >= _STRAY_ROWS * np.isfinite(gaps).sum():
            continue
        guess = dict(_Course(treatment, table.first_row).histories())[template]
        strays = np.flatnonzero(np.abs(values - guess) > 1e-6)
        is_rare = len(first_of_each(table, strays)) <= max(1, _STRAY_PATIENTS * len(table.ids))
        witnesses = is_unusual(values[np.isfinite(values + guess)]).sum()
        if is_rare and 0 < len(strays) <= _STRAY_ROWS * witnesses:
            return template, strays
    return None
