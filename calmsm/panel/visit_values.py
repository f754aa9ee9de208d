"""What each of a patient's equal visits holds: events, onsets and the latest measurements."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from calmsm.arrays import Bools, Ints
from calmsm.errors import CodingWarning, DataError
from calmsm.messages import listing, warn
from calmsm.panel.equal_visits import EqualVisits, read_times
from calmsm.panel.frame import Frame
from calmsm.panel.table import Table, sort_rows
from calmsm.panel.values import Factor, as_numbers, level_text


def event_values(visits: EqualVisits, name: Any) -> Any:
    """The event's code on each patient's last visit, and no event before it."""
    table = visits.table
    last = visits.first + visits.count - 1
    column = table.column(name, "events")
    if (values := as_numbers(column)) is None:
        assert isinstance(column, Factor)
        if column.is_text:
            raise DataError(
                f"Column {name!r} (events) has the labels {listing(column.levels)}. Recode it as 0 "
                "and 1, or make it a pd.Categorical whose first category means no event."
            )
        _refuse_earlier(table, name, column.codes > 0)
        codes = np.zeros(len(visits), dtype=np.intp)
        codes[last] = column.codes[table.is_last]
        labels = [level_text(level) for level in column.levels]
        return pd.Categorical.from_codes(codes, labels, column.ordered)
    odd = (values < 0) | np.isinf(values) | (values > np.floor(values))
    if odd.any():
        raise DataError(
            f"Column {name!r} (events) must be 0 for no event and 1, 2, ... for its kinds, but is "
            f"not on {table.describe(odd)}. Recode it; the time of an event belongs in stop=."
        )
    _refuse_earlier(table, name, values > 0)
    if not (values == 0).any() and (values > 1).any():
        warn(
            CodingWarning,
            f"Column {name!r} (events) is never 0, so every patient ends with an event. If 1 means "
            "censored and 2 dead, subtract 1 first.",
        )
    final = values[table.is_last]
    flags = np.zeros(len(visits), dtype=float if np.isnan(final).any() else np.int64)
    flags[last] = final
    return flags


def _refuse_earlier(table: Table, name: Any, flagged: Bools) -> None:
    """An event ends follow-up, so only a patient's last row may be flagged."""
    if (early := flagged & ~table.is_last).any():
        raise DataError(
            f"Column {name!r} (events) flags an event before the patient's last row, on "
            f"{table.describe(early)}. An event ends follow-up: remove the later rows, or correct "
            "the flag. For one that does not end it, give its time in onsets=."
        )


def onset_values(visits: EqualVisits, name: Any) -> Ints:
    """1 from the first visit that starts at or after the time in column `name`."""
    table = visits.table
    onset = read_times(table, name, "onsets", like=visits.scale)
    elapsed = visits.elapsed(table.patient, onset.values, onset.noise)
    starts = np.flatnonzero(table.is_first)
    earliest = np.fmin.reduceat(elapsed, starts)
    latest = np.fmax.reduceat(elapsed, starts)
    differs = (np.ceil(earliest) < np.ceil(latest))[table.patient]
    if differs.any():
        raise DataError(
            f"Column {name!r} (onsets) changes within a patient, on {table.describe(differs)}. "
            "Give each patient one time, or a missing value if it never came."
        )
    return (visits.number() - 1 >= visits.spread(earliest)).astype(np.int64)


def measured_values(visits: EqualVisits, frame: Frame, time: Any) -> dict[Any, Any]:
    """Each column's last value that is not missing, at or before each visit's start."""
    id = visits.table.id
    try:
        frame.find(id, "id")
        frame.find(time, "measured_at")
    except DataError as error:
        raise DataError(f"In measurements: {error}") from None
    table = sort_rows(frame, id)
    moments = read_times(table, time, "measured_at", like=visits.scale)
    if (missing := ~np.isfinite(moments.values)).any():
        raise DataError(
            f"Column {time!r} of measurements is missing or infinite on "
            f"{table.describe(missing)}. Fill in the time, or remove those rows."
        )
    patient = visits.table.ids.get_indexer(table.ids)[table.patient]
    if (patient < 0).all():
        raise DataError(
            f"No {id!r} of measurements ({listing(table.ids.tolist(), 3)}) is one of the data's "
            f"({listing(visits.table.ids.tolist(), 3)}). Give both the same labels and type."
        )
    order = np.lexsort((moments.values, patient))
    order = order[patient[order] >= 0]
    columns = {}
    for name in frame.columns.drop([id, time], errors="ignore"):
        stored = frame.find(name)
        rows = order[stored.series.notna().to_numpy()[table.source[order]]]
        cells = stored.restore(table.source[rows])
        found = visits.latest(patient[rows], moments.values[rows], moments.noise[rows])
        is_tied = (np.diff(patient[rows]) == 0) & (np.diff(moments.values[rows]) == 0)
        _refuse_ties(replace(table, patient=table.patient[rows]), cells, is_tied, found)
        columns[name] = cells.reindex(found).reset_index(drop=True)
    return columns


def _refuse_ties(table: Table, cells: pd.Series, is_tied: Bools, found: Ints) -> None:
    """Of two values at one time, the order of the rows would choose the one that a visit takes."""
    later = np.flatnonzero(is_tied) + 1
    differ = later[cells.iloc[later].to_numpy() != cells.iloc[later - 1].to_numpy()]
    if len(differ):
        moment = np.append(0, np.cumsum(~is_tied))
        used = differ[np.isin(moment[differ], moment[found[found >= 0]])]
        if len(used):
            raise DataError(
                f"Column {cells.name!r} of measurements has two values at one time, on "
                f"{table.describe(used)}. Keep one, or their mean, for each patient and time."
            )
