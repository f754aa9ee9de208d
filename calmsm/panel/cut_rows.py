"""Noticing counting-process rows, which exist because treatment changed, among supposed visits."""

import numpy as np
import pandas as pd

from calmsm.arrays import Bools, Floats
from calmsm.errors import VisitWarning
from calmsm.messages import warn
from calmsm.panel.table import Table
from calmsm.panel.values import Column, comparable

_LEAST_ROWS = 5
# A time is off the schedule if fewer than this share of the patients still followed have it.
_RARE = 0.1


def warn_if_cut(table: Table, name: str, treatment: Column) -> None:
    """A model of such rows has the chance of a new row, not the chance of treatment."""
    values = comparable(treatment)
    is_known = ~table.is_first & ~np.isnan(values + np.roll(values, 1))
    changes = is_known & (values != np.roll(values, 1))
    if changes.sum() < _LEAST_ROWS or not (sign := _sign(table, changes, is_known & ~changes)):
        return
    warn(
        VisitWarning,
        f"The rows seem to be cut where {name!r} changes: {sign}. gaps='renumber' counts them as "
        f"visits, though {table.describe(changes)} exist only because of the treatment, which "
        "biases the weights. Make equal visits first with calmsm.split_followup().",
    )


def _sign(table: Table, changes: Bools, stays: Bools) -> str | None:
    counts = np.bincount(table.patient)
    # In a crossover study treatment changes at each visit too, but all have the same visits.
    if stays.sum() <= 0.05 * changes.sum() and np.ptp(counts[counts > 0]):
        return "a patient has a new row only then"
    is_rare = _off_schedule(table)
    # The time column may hold each row's start, or its stop.
    for marked in (is_rare, np.roll(is_rare, 1)):
        if _tells_apart(marked, changes, stays):
            return f"only there is {table.time!r} off the schedule"
    for name, stored in zip(table.frame.columns, table.frame.stored):
        if stored.load is None and stored.series.dtype.kind in "iuf" and name != table.time:
            values = stored.series.to_numpy(float, na_value=np.nan)[table.source]
            if _is_carried_over(values, changes, stays):
                return f"only there is {name!r} not measured anew"
    return None


def _off_schedule(table: Table) -> Bools:
    codes, _ = pd.factorize(table.times)
    exits = np.sort(table.times[table.is_last])
    followed = len(exits) - np.searchsorted(exits, table.times)
    return np.bincount(codes)[codes] <= np.maximum(_RARE * followed, 1)


def _is_carried_over(values: Floats, changes: Bools, stays: Bools) -> bool:
    with np.errstate(invalid="ignore"):
        step = np.diff(values, prepend=np.nan)
    # A measurement moves both ways, unlike a count of untreated days.
    is_measured = min((step[stays] > 0).sum(), (step[stays] < 0).sum()) > 0.1 * stays.sum()
    return bool(is_measured) and _tells_apart(step == 0, changes, stays & ~np.isnan(step))


def _tells_apart(marked: Bools, changes: Bools, stays: Bools) -> bool:
    if stays.sum() < _LEAST_ROWS:
        return False
    return bool(marked[changes].mean() >= 0.7 and marked[stays].mean() <= 0.2)
