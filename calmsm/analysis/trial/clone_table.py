"""The clones' rows as a table. A column is copied from the original rows when it is first read."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from calmsm.analysis.trial.protocol import ADDED_COLUMNS
from calmsm.arrays import Ints
from calmsm.engine.trial.clones import Clones
from calmsm.messages import counted, listing
from calmsm.panel.frame import Frame, Stored, column_names, take_rows
from calmsm.panel.table import Table, sort_rows


@dataclass(frozen=True, eq=False)
class CloneTable(Table):
    """Its "patients" are clones, and its time is follow-up. `ids` has each clone's real patient."""

    original: Table = field(kw_only=True)

    @property
    def records(self) -> Table:
        return self.original

    @property
    def keys(self) -> list[Any]:
        return [self.id, *ADDED_COLUMNS]

    def sorted_like(self, frame: Frame) -> Table:
        return sort_clones(frame, self.id)

    def describe(self, rows: Any) -> str:
        clones = self.patient[rows]
        patients = self.ids[np.unique(clones)].unique()
        some = listing(patients[:5].tolist(), quote=False)
        if len(patients) > 5:
            some += ", ..."
        whose = counted(len(patients), "patient")
        return f"{counted(len(clones), 'row')} of the clones of {whose} ({self.id} {some})"


def _load(stored: Stored, rows: Ints) -> pd.Series:
    return take_rows(stored.series, rows)


def _load_times(original: Table, rows: Ints) -> pd.Series:
    return pd.Series(original.time_labels(rows), name="trial")


@dataclass(frozen=True, eq=False)
class CloneRows:
    table: CloneTable
    # For each clone: its strategy, and the original row at which it enters.
    arm: Ints
    entry: Ints
    # For each row: the original row, and its patient.
    origin: Ints
    patient: Ints


def rows_of_clones(original: Table, names: list[Any], clones: Clones) -> CloneRows:
    """A clone that is censored at entry has no row, and is left out."""
    lengths = np.column_stack([arm.length for arm in clones.arms])
    place, arm = np.nonzero(lengths)
    length = lengths[place, arm]
    entry = clones.entries[place]
    clone = np.repeat(np.arange(len(entry)), length)
    rows = np.arange(len(clone))
    followup = rows - (np.cumsum(length) - length)[clone]
    first = entry[clone]
    frame = original.frame
    origin = first + followup
    source = origin if original.is_whole else original.source[origin]
    levels = original.names[len(frame.columns) :]
    shared = [*frame.stored, *map(frame.find, levels)]
    stored = [Stored(source, partial(_load, each), each.dtype) for each in shared]
    strategy = pd.Categorical.from_codes(arm[clone], pd.Index(names, tupleize_cols=False))
    stored += [
        Stored(pd.Series(strategy, name="strategy")),
        Stored(first, partial(_load_times, original)),
        Stored(pd.Series(followup, name="followup", copy=False)),
    ]
    columns = pd.Index([*original.names, *ADDED_COLUMNS], tupleize_cols=False)
    tidied = {name: take_rows(series, source) for name, series in frame.tidied.items()}
    copied = Frame(pd.RangeIndex(len(rows)), columns, stored, tidied, frame.warned_about)
    ids = original.ids[original.patient[entry]]
    table = CloneTable(
        copied,
        original.id,
        "followup",
        rows,
        clone,
        ids,
        followup * 1.0,
        followup,
        original=original,
    )
    return CloneRows(table, arm, entry, origin, original.patient[origin])


def sort_clones(frame: Frame, id: Any) -> Table:
    """New rows that are laid out as a trial's data: id, trial and strategy tell a clone."""
    keys = [frame.values(key) for key in (id, "trial", "strategy") if key in column_names(frame)]
    clone = keys[0].groupby(keys, observed=True, dropna=False).ngroup()
    name = "clone number"
    columns = pd.Index([*frame.columns, name], tupleize_cols=False)
    wider = replace(frame, columns=columns, stored=[*frame.stored, Stored(clone)])
    return sort_rows(wider, name, "followup")
