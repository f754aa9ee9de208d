"""Numbering the visits, and dealing with gaps."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from calmsm.arrays import Bools, Ints
from calmsm.errors import DataError
from calmsm.messages import listing
from calmsm.panel.table import Table

GAPS = ("raise", "censor", "renumber")
_USUAL_VISITS = 100
_FIRST_ROWS = 10_000


@dataclass(frozen=True, eq=False)
class Schedule:
    """Visit 0 is the baseline, 1 to `last` the follow-up; earlier rows are negative."""

    table: Table
    visit: Ints
    has_baseline: bool
    # What each of the visits 0..last is called in reports.
    labels: pd.Index
    renumbered: bool = False

    @property
    def last(self) -> int:
        return len(self.labels) - 1

    @property
    def is_single(self) -> bool:
        """Whether each patient has one row."""
        return self.last == 1 and not self.has_baseline

    @property
    def origin(self) -> float:
        """The time of the baseline visit, or else of the first."""
        return float(self.table.times[self.visit >= 0].min())


def number_visits(table: Table, baseline: Any, gaps: str) -> tuple[Schedule, Bools]:
    """The schedule, and which of the table's rows it keeps."""
    entry = 1 if baseline is None else 0
    rank, times = pd.factorize(table.times, sort=True, size_hint=_USUAL_VISITS)
    origin = -1 if baseline is None else _baseline_rank(table, times, baseline)
    rank = rank.astype(np.int32)
    visit = rank - origin
    expected = entry + table.earlier(visit >= entry)
    keep = np.ones(len(table), dtype=bool)
    if gaps == "renumber":
        if baseline is not None and (late := (expected == 0) & (visit > 0)).any():
            raise DataError(
                f"Column {table.time!r} has no baseline row before {table.describe(late)}. "
                "Remove those patients, or use baseline=None."
            )
        before = np.bincount(table.patient, visit < entry)[table.patient].astype(int)
        visit = np.arange(len(table)) - table.first_row - before + entry
        table = replace(table, is_renumbered=True)
    else:
        keep = (visit < entry) | (visit == expected)
        if gaps == "raise" and not keep.all():
            raise _gap_error(table, ~keep & (table.earlier(~keep) == 0), expected == entry)
        table, visit = replace(table, rank=rank).subset(keep), visit[keep]
    if visit.max() < 1:
        raise DataError(
            f"Column {table.time!r} has no visit after baseline={baseline!r}. "
            "To model treatment from the first row, use baseline=None."
        )
    renumbered = gaps == "renumber" and bool((visit != rank - origin).any())
    labels = pd.RangeIndex(visit.max() + 1) if renumbered else visit_labels(table, visit)
    return Schedule(table, visit, baseline is not None, labels, renumbered), keep


def visit_labels(table: Table, visit: Ints) -> pd.Index:
    example = np.full(visit.max() + 1, -1)
    # The first rows nearly always show every visit.
    for part in (visit[:_FIRST_ROWS], visit):
        example[part[part >= 0]] = np.flatnonzero(part >= 0)
        if (example[int(visit.min() > 0) :] >= 0).all():
            break
    example[example < 0] = example[1]
    return table.time_labels(example)


def _baseline_rank(table: Table, times: Any, baseline: Any) -> int:
    found = np.flatnonzero(np.isclose(times, table.time_value(baseline), rtol=1e-12, atol=0))
    if not len(found):
        rows = np.unique(table.times, return_index=True)[1]
        raise DataError(
            f"baseline={baseline!r} is not a value of column {table.time!r}, which has "
            f"{listing(table.time_labels(rows), quote=False)}."
        )
    return int(found[0])


def _gap_error(table: Table, after_gap: Bools, is_entry: Bools) -> DataError:
    kinds = {
        "a skipped visit before": after_gap & ~is_entry,
        "late entry (the first visit is missing) before": after_gap & is_entry,
    }
    found = [f"{kind} {table.describe(rows)}" for kind, rows in kinds.items() if rows.any()]
    _, example, attended = np.unique(table.times, return_index=True, return_counts=True)
    is_odd = attended < np.maximum.accumulate(attended[::-1])[::-1] / 10
    if is_odd.any():
        odd = listing(table.time_labels(example[is_odd]), quote=False)
        rows = table.describe(np.isin(table.times, table.times[example[is_odd]]))
        found[-1] += f". Every distinct time is a visit, and few have {odd}: {rows}"
    return DataError(
        f"Column {table.time!r} shows {', and '.join(found)}. Correct the rows, or pass "
        "gaps='censor' to end follow-up at a patient's first gap, or gaps='renumber' to count "
        "each patient's rows as consecutive visits. If the rows were cut at events or changes of "
        "treatment, make equal visits with calmsm.split_followup()."
    )
