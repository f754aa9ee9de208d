"""How a column varies: by patient, with the schedule, with treatment, or freely."""

import numpy as np
import pandas as pd

from calmsm.arrays import Floats, Ints
from calmsm.panel.table import Table
from calmsm.panel.values import Column, Factor, as_factor, comparable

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


def follows_schedule(table: Table, column: Column, visit: Ints) -> bool:
    """Whether the visit and the patient's first row determine the column, as they do for age."""
    values, group = comparable(column), visit - visit.min()
    if is_constant_within(values, group):
        return True
    start = values[table.first_row]
    if isinstance(column, Factor) or np.isnan(start).any():
        return False
    return is_constant_within(values - start, group)


def follows_treatment(table: Table, column: Column, treatment: Column) -> bool:
    """Whether the column is a function of treatment history, such as a ready-made lag."""
    values, dose = comparable(column), comparable(treatment)
    levels = as_factor(treatment).codes + 1
    if levels.max() > np.sqrt(len(table)):
        return _is_dose_summary(table, values, dose)
    if is_constant_within(values, levels):
        return True
    position = np.arange(len(table)) - table.first_row
    history, used = np.zeros(len(table), dtype=np.intp), 1
    by_position = np.argsort(position, kind="stable")
    for rows in np.split(by_position, np.cumsum(np.bincount(position))[:-1]):
        before = np.where(position[rows] > 0, history[rows - 1], 0)
        codes, distinct = pd.factorize(before * (levels.max() + 1) + levels[rows])
        history[rows], used = codes + used, used + len(distinct)
    return is_constant_within(values, history)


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
