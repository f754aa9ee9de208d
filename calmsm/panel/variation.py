"""How a column varies: by patient, with the schedule, with treatment, or freely."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from calmsm.arrays import Floats, Ints
from calmsm.panel.table import Table
from calmsm.panel.treatment_history import Rows, is_made_from_treatment
from calmsm.panel.values import Column, Factor, comparable

_LAGS_TRIED = 3
_FIRST_ROWS = 2_000


def group_values(values: Floats, group: Ints) -> Floats:
    """One observed value from each group, NaN where it has none."""
    seen = ~np.isnan(values)
    chosen = np.full(int(group.max(initial=0)) + 1, np.nan)
    chosen[group[seen]] = values[seen]
    return chosen


def is_constant_within(values: Floats, group: Ints) -> bool:
    """Whether the observed values agree within each group, up to rounding."""
    # Most columns vary, and show it on their first rows.
    if len(values) > _FIRST_ROWS and _differ(values[:_FIRST_ROWS], group[:_FIRST_ROWS], values):
        return False
    return not _differ(values, group, values)


def _differ(values: Floats, group: Ints, everything: Floats) -> bool:
    size = max(np.fmax.reduce(everything, initial=0), -np.fmin.reduce(everything, initial=0))
    with np.errstate(invalid="ignore"):
        gaps = np.abs(values - group_values(values, group)[group])
    return bool((gaps > (1e-12 * size if np.isfinite(size) else 0)).any())


class Clock(NamedTuple):
    """A column that runs with time: its value is each patient's `start`, plus `since` by visit."""

    start: Floats
    since: Floats
    is_shared: bool


def read_clock(table: Table, column: Column, visit: Ints) -> Clock | None:
    """Age or follow-up time, even if rounded or a few days off schedule. `visit` is from 0."""
    if isinstance(column, Factor) or np.isnan(first := column[table.first_row]).any():
        return None
    start, since = group_values(first, table.patient), column - first
    if is_constant_within(since, visit):
        return Clock(start, group_values(since, visit), False)
    if (np.diff(column, prepend=0) < 0)[~table.is_first].any():
        return None
    by_visit = pd.Series(since).groupby(visit).agg(["min", "median", "max"])
    step = by_visit["median"].iloc[-1] / max(visit.max(), 1)
    # A visit may be a step early or late; whole numbers that rise more slowly may be off by 1.
    slack = 1.0 if step < 1 and (since % 1 == 0).all() else 2 * step
    if not (by_visit["min"].iloc[-1] > 0 and (by_visit["max"] - by_visit["min"]).max() <= slack):
        return None
    if np.nanmax(start) - np.nanmin(start) <= step:
        return Clock(0 * start, pd.Series(column).groupby(visit).median().to_numpy(), True)
    return Clock(start, by_visit["median"].to_numpy(), False)


def follows_treatment(table: Table, column: Column, treatment: Column) -> bool:
    """Whether the column is a function of treatment history, such as a ready-made lag."""
    values, dose = comparable(column), comparable(treatment)
    position, some = np.arange(len(table)) - table.first_row, dose[:: len(dose) // 100_000 + 1]
    is_dose = len(pd.unique(some[~np.isnan(some)])) ** 2 > len(some)
    if is_made_from_treatment(Rows(values, dose, table.patient, position, is_dose)):
        return True
    if is_dose:
        return _is_dose_summary(table, values, dose)
    return all(
        is_constant_within(
            values[rows], _histories(pd.factorize(dose[rows])[0] + 1, position[rows])
        )
        for rows in (slice(_FIRST_ROWS), slice(None))
    )


def _histories(levels: Ints, position: Ints) -> Ints:
    """A code that two rows share if treatment was the same from the first row up to them."""
    history, used, base = np.zeros(len(levels), dtype=np.intp), 1, levels.max() + 1
    by_position = np.argsort(position, kind="stable")
    for rows in np.split(by_position, np.cumsum(np.bincount(position))[:-1]):
        before = np.where(position[rows] > 0, history[rows - 1], 0)
        codes, distinct = pd.factorize(before * base + levels[rows])
        history[rows], used = codes + used, used + len(distinct)
    return history


def _is_dose_summary(table: Table, values: Floats, dose: Floats) -> bool:
    # No two patients share a history of continuous doses, so try the usual summaries.
    by_patient = pd.Series(dose).groupby(table.patient)
    total = by_patient.cumsum().to_numpy()
    lags = [by_patient.shift(lag).to_numpy() for lag in range(_LAGS_TRIED + 1)]
    summaries = np.column_stack([values, total, dose[table.first_row], *lags])
    for width in range(4, summaries.shape[1] + 1):
        known = summaries[np.isfinite(summaries[:, :width]).all(axis=1), :width]
        if len(known) > 2 * width:
            known = known - known.mean(axis=0)
            fitted = known[:, 1:] @ np.linalg.lstsq(known[:, 1:], known[:, 0], rcond=None)[0]
            if np.std(known[:, 0] - fitted) <= 1e-3 * np.std(known[:, 0]):
                return True
    return False
