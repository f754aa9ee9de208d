"""Functions of a patient's history. They never read another patient's rows."""

from typing import Any

import numpy as np

from calmsm.arrays import Bools, Floats
from calmsm.formula.registry import Misuse, as_column, builtin, is_column, numbers, vector, whole
from calmsm.messages import listing
from calmsm.panel.table import Table
from calmsm.panel.values import Column, Factor, as_numbers, is_missing, select, shift, take

SUMS = ("cum", "cummean", "ever")
HISTORY = (*SUMS, "lag", "first", "at", "locf")
_MOST_ROWS = 1_000_000


def _require_time(table: Table) -> None:
    if table.time is None:
        raise Misuse("History functions need long data: pass id and time where you pass the data.")


def _time(table: Table, label: Any) -> float:
    """One time as the user writes it, on the scale of `table.times`."""
    time = np.nan if is_column(label) or isinstance(label, tuple) else table.time_value(label)
    if np.isnan(time):
        raise Misuse(f"Expected one value of column {table.time!r} as the time.")
    return time


@builtin("lag")
def _lag(
    table: Table, x: Any, k: Any = None, fill: Any = None, *, n: Any = None, default: Any = None
) -> Column:
    """`n` and `default` are dplyr's names for `k` and `fill`."""
    if (k is not None and n is not None) or (fill is not None and default is not None):
        raise Misuse("n is another name for k, and default for fill. Give each only once.")
    k = n if k is None else k
    steps = 1 if k is None else whole(k, "The lag", 0, _MOST_ROWS)
    _require_time(table)
    too_early, is_known = table.reach_back(steps)
    lagged = shift(as_column(x, len(table)), steps, is_known)
    fill = default if fill is None else fill
    if fill is None or (isinstance(fill, float) and np.isnan(fill)):
        return lagged
    return select(too_early, as_column(_as_level_of(lagged, fill), len(table)), lagged)


def _as_level_of(column: Column, fill: Any) -> Any:
    """A fill of 0 means "No"; it must not become a level beside it."""
    if not isinstance(column, Factor) or column.is_logical:
        return fill
    if is_column(fill) or fill in column.levels:
        return fill
    wanted = as_numbers(as_column(fill))
    code = -1 if wanted is None else column.codes_of(wanted)[0]
    if code >= 0:
        return column.levels[code]
    labels = [level.casefold() for level in column.levels if isinstance(level, str)]
    if labels and (not isinstance(fill, str) or fill.strip().casefold() in labels):
        raise Misuse(f"fill must be spelled as a label here: {listing(column.levels)}.")
    return fill


def _running(table: Table, values: Floats, start: Any) -> tuple[Floats, Bools]:
    """Sums through each row from time `start`, and which rows count."""
    _require_time(table)
    counts = table.times >= (-np.inf if start is None else _time(table, start))
    return table.running_sum(np.where(counts, values, 0.0)), counts


def _values(table: Table, x: Any) -> Floats:
    return numbers(vector(as_column(x, len(table))))


@builtin("cum")
def _cum(table: Table, x: Any, start: Any = None) -> Floats:
    """The sum over this row and the patient's earlier ones, from the time `start`."""
    return _running(table, _values(table, x), start)[0]


@builtin("cummean")
def _cummean(table: Table, x: Any, start: Any = None) -> Floats:
    """The mean over this row and the patient's earlier ones, from the time `start`."""
    total, counts = _running(table, _values(table, x), start)
    return total / (table.earlier(counts) + counts)


@builtin("ever")
def _ever(table: Table, x: Any, start: Any = None) -> Floats:
    """1 from the first value that is not zero. Before it, a missing value leaves it unknown."""
    values = _values(table, x)
    happened = _running(table, (np.abs(values) > 0) * 1.0, start)[0] > 0
    unknown = _running(table, np.isnan(values) * 1.0, start)[0] > 0
    return np.where(happened, 1.0, np.where(unknown, np.nan, 0.0))


@builtin("first")
def _first(table: Table, x: Any) -> Column:
    column = as_column(x, len(table))
    _require_time(table)
    return take(column, table.first_row)


@builtin("at")
def _at(table: Table, x: Any, time: Any) -> Column:
    """The patient's value at one time, on all their rows; missing if they lack that visit."""
    _require_time(table)
    rows = np.flatnonzero(np.isclose(table.times, _time(table, time), rtol=1e-12, atol=0))
    if not len(rows):
        raise Misuse(f"No row has {table.time} = {time!r}.")
    source = np.full(len(table.ids), -1)
    source[table.patient[rows]] = rows
    return take(as_column(x, len(table)), source[table.patient])


@builtin("locf")
def _locf(table: Table, x: Any, limit: Any = 1) -> Column:
    """The last observation carried forward, for at most `limit` visits."""
    _require_time(table)
    rows = np.arange(len(table))
    column = as_column(x, len(table))
    reach = _MOST_ROWS if limit in (None, np.inf) else whole(limit, "limit", 0, _MOST_ROWS)
    source = np.maximum.accumulate(np.where(is_missing(column), -1, rows))
    clock = rows if table.rank is None else table.rank
    source[(source < table.first_row) | (clock - clock[source] > reach)] = -1
    return take(column, source)
