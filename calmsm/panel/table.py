"""The data's rows, sorted by patient and time, with columns read on demand."""

import re
from dataclasses import dataclass, field, replace
from datetime import timedelta
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from calmsm.arrays import Bools, Floats, Ints
from calmsm.errors import CalmsmError, ClusteringWarning, DataError
from calmsm.messages import counted, listing, warn
from calmsm.panel.columns import days, is_moment, read_column, read_level
from calmsm.panel.frame import column_names, get_series, get_vector
from calmsm.panel.values import Column, Factor, as_numbers, comparable

_ID_NAME = re.compile(r"id|pid|seqn|(pat|patient|subj|subject|record)[._]?(id)?", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class Table:
    """Row r is row `source[r]` of the frame, and belongs to `ids[patient[r]]`."""

    frame: pd.DataFrame
    id: Any
    time: Any
    source: Ints
    patient: Ints
    ids: pd.Index
    times: Floats
    # The rank of each row's time, where visits follow a schedule: lags then respect gaps.
    rank: Ints | None = None
    columns: dict[Any, Column] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.source)

    @cached_property
    def names(self) -> list[Any]:
        return column_names(self.frame)

    @cached_property
    def is_first(self) -> Bools:
        return np.append(True, self.patient[1:] != self.patient[:-1])[: len(self)]

    @cached_property
    def is_last(self) -> Bools:
        return np.roll(self.is_first, -1)

    @cached_property
    def first_row(self) -> Ints:
        """For each row, its patient's first row."""
        return np.maximum.accumulate(np.where(self.is_first, np.arange(len(self)), 0))

    def earlier(self, marked: Bools) -> Ints:
        """For each row, how many of its patient's earlier rows are marked."""
        before: Ints = np.cumsum(marked, dtype=np.int32)
        before -= marked
        return before - before[self.first_row]

    def reach_back(self, steps: int) -> tuple[Bools, Bools]:
        """The rows with fewer than `steps` before them, and those that have that visit."""
        too_early, earlier = np.ones(len(self), dtype=bool), slice(max(len(self) - steps, 0))
        too_early[steps:] = self.patient[steps:] != self.patient[earlier]
        is_known = ~too_early
        if self.rank is not None:
            is_known[steps:] &= self.rank[steps:] == self.rank[earlier] + steps
        return too_early, is_known

    def running_sum(self, values: Floats) -> Floats:
        """In place: the sum through each row, to which no other patient adds even rounding."""
        rows = np.flatnonzero(self.is_first)
        while len(rows := rows[~self.is_last[rows]] + 1):
            values[rows] += values[rows - 1]
        return values

    def subset(self, keep: Bools) -> "Table":
        if keep.all():
            return self
        return replace(
            self,
            source=self.source[keep],
            patient=self.patient[keep],
            times=self.times[keep],
            rank=None if self.rank is None else self.rank[keep],
            columns={},
        )

    def read(self, series: pd.Series) -> Column:
        """A vector in the frame's order, as a column of this table."""
        is_whole = len(self) == len(series) and (self.source[1:] > self.source[:-1]).all()
        return read_column(series if is_whole else series.take(self.source), self.describe)

    def column(self, name: Any, argument: str = "the formula") -> Column:
        if not pd.api.types.is_hashable(name) or name not in self.columns:
            self.columns[name] = self.read(get_series(self.frame, name, argument))
        return self.columns[name]

    def holds_dates(self, name: Any) -> bool:
        """Dates are read as days; this tells whether a column's numbers are such days."""
        cells = get_series(self.frame, name).dropna().iloc[:1] if name in self.names else []
        is_date = all(is_moment(cell) and not isinstance(cell, timedelta) for cell in cells)
        return bool(len(cells)) and is_date and not isinstance(self.column(name), Factor)

    def vector(self, source: Any, argument: str) -> Floats:
        """The numbers in a column, or in a vector that goes with the frame."""
        values = as_numbers(self.read(get_vector(self.frame, source, argument)))
        if values is None:
            raise DataError(f"{argument} must hold numbers, but holds text.")
        return values.copy()

    def describe(self, rows: Any) -> str:
        """Words for a mask or list of rows: how many, and whose."""
        patients = self.patient[rows]
        distinct = np.unique(patients)
        some = listing(self.ids[distinct[:5]].tolist(), quote=False)
        some += ", ..." if len(distinct) > 5 else ""
        if self.id is None:
            return f"{counted(len(patients), 'row')} (index {some})"
        whose = counted(len(distinct), "patient")
        return f"{counted(len(patients), 'row')} of {whose} ({self.id} {some})"

    def time_labels(self, rows: Ints) -> pd.Index:
        """The times of these rows as the user gave them."""
        if self.time is None:
            return pd.Index(np.ones(len(rows), dtype=int))
        return pd.Index(get_series(self.frame, self.time).take(self.source[rows])).rename(None)

    def time_value(self, label: Any) -> float:
        """A time as the user writes it, on the scale of `times`; NaN if it is none."""
        level, column = read_level(label), self.column(self.time)
        if isinstance(column, Factor) and as_numbers(column) is None:
            return float(column.levels.index(level)) if level in column.levels else np.nan
        if is_moment(label):
            return float(days([label])[0])
        return np.nan if level is None or isinstance(level, str) else float(level)

    def to_series(self, values: Floats, rows: Any, name: str) -> pd.Series:
        """Values for some rows, on the frame's own index and order, NaN elsewhere."""
        placed = np.full(len(self.frame), np.nan)
        placed[self.source[rows]] = values
        return pd.Series(placed, index=self.frame.index, name=name)


def sort_rows(frame: pd.DataFrame, id: Any = None, time: Any = None) -> Table:
    """Without `id`, each row is a patient. Without `time`, rows keep their order."""
    if id is None and time is not None:
        raise CalmsmError("time needs id: name the column that identifies the patient.")
    everything = np.arange(len(frame))
    by_row = Table(frame, None, None, everything, everything, frame.index, np.zeros(len(frame)))
    if id is None:
        return by_row
    patient, ids = _read_ids(by_row, id)
    table = replace(by_row, id=id, time=time, patient=patient, ids=ids, columns={})
    times = table.times if time is None else _read_times(table)
    step = np.diff(patient)
    if not ((step > 0) | ((step == 0) & (np.diff(times) > 0))).all():
        everything = np.lexsort((times, patient))
    table = Table(frame, id, time, everything, patient[everything], ids, times[everything])
    if time is not None:
        repeated = ~table.is_first & (np.diff(table.times, prepend=np.nan) == 0)
        if repeated.any():
            raise DataError(
                f"Column {time!r} repeats a visit on {table.describe(repeated)}. Keep one row "
                f"per patient and visit; data.duplicated([{id!r}, {time!r}]) finds them."
            )
    return table


def require_times(table: Table) -> None:
    if (missing := ~np.isfinite(table.times)).any():
        raise DataError(
            f"Column {table.time!r} is missing or infinite on {table.describe(missing)}. "
            "Fill in the time, or remove those rows."
        )


def _read_ids(by_row: Table, id: Any) -> tuple[Ints, pd.Index]:
    series = get_series(by_row.frame, id, "id")
    if isinstance(series.dtype, pd.CategoricalDtype):
        series = series.astype(object)
    if (
        isinstance(series.dtype, np.dtype)
        and series.dtype.kind in "iu"
        and series.is_monotonic_increasing
    ):
        is_new = np.append(True, np.diff(series.to_numpy()) != 0)
        return np.cumsum(is_new) - 1, pd.Index(series.to_numpy()[is_new])
    patient, ids = pd.factorize(series, sort=True)
    missing = patient < 0
    if ids.dtype.kind not in "iuf":
        tidy = pd.Index([str(label).strip() for label in ids], dtype=object)
        missing |= np.append(tidy == "", True)[patient]
        twins = np.append(tidy.duplicated(keep=False), False)[patient] & ~missing
        if twins.any():
            raise DataError(
                f"Column {id!r} has labels that differ only by spaces or type: "
                f"{listing(ids[tidy.duplicated(keep=False)].tolist())}, on "
                f"{by_row.describe(twins)}. Make them agree with .astype(str).str.strip()."
            )
    if missing.any():
        raise DataError(
            f"Column {id!r} is missing on {by_row.describe(missing)}. "
            "Fill in the patient, or remove those rows."
        )
    return patient, pd.Index(ids)


def _read_times(table: Table) -> Floats:
    column = table.column(table.time, "time")
    if (times := as_numbers(column)) is not None:
        return times
    assert isinstance(column, Factor)
    if all(is_moment(level) for level in column.levels):
        return column.spread(days(column.levels).tolist())
    if not column.ordered:
        raise DataError(
            f"Column {table.time!r} holds text with no order: {listing(column.levels)}. Give "
            "numbers, dates (pd.to_datetime) or pd.Categorical(..., categories, ordered=True)."
        )
    return comparable(column)


def warn_if_long(table: Table, arguments: str) -> None:
    """Rows of one patient that pass for separate patients make standard errors too small."""
    for name in table.names if table.id is None else ():
        if _ID_NAME.fullmatch(str(name)) and not get_series(table.frame, name).is_unique:
            warn(
                ClusteringWarning,
                f"Each row counts as a patient, but column {name!r} repeats its values. "
                f"If these are long data, pass {arguments}.",
            )
