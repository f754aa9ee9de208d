"""Times that are numbers, dates or durations, read on one scale and given back on it."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from calmsm.arrays import Floats
from calmsm.errors import CalmsmError, DataError
from calmsm.messages import is_number, listing
from calmsm.panel.moments import days, is_duration
from calmsm.panel.storage import take_rows
from calmsm.panel.stored_numbers import is_single
from calmsm.panel.table import Table
from calmsm.panel.values import Factor, as_numbers

_MILLISECONDS_A_DAY = 86_400_000


@dataclass(frozen=True, eq=False)
class Times:
    """One column's times, with dates and durations in days. `noise` bounds their rounding."""

    name: Any
    values: Floats
    noise: Floats
    # None if every time is missing.
    kind: Literal["numbers", "dates", "durations"] | None
    zone: Any = None
    is_whole: bool = False

    def restore(self, values: Floats) -> Any:
        """Numbers on this scale, in the type that the user gave."""
        if self.kind == "numbers":
            return values.astype(np.int64) if self.is_whole else values
        elapsed = np.round(values * _MILLISECONDS_A_DAY).astype("timedelta64[ms]")
        if self.kind == "durations":
            return elapsed
        clock = pd.DatetimeIndex(np.datetime64(0, "ms") + elapsed)
        in_summer = np.ones(len(clock), dtype=bool)
        return clock.tz_localize(self.zone, ambiguous=in_summer, nonexistent="shift_forward").array


def read_times(table: Table, name: Any, argument: str, like: Times | None = None) -> Times:
    """`like` is a column that must be on the same scale."""
    series, column = table.frame.values(name, argument), table.column(name, argument)
    if (values := as_numbers(column)) is None:
        assert isinstance(column, Factor)
        raise DataError(
            f"Column {name!r} ({argument}) must hold numbers, dates or durations, but has "
            f"{listing(column.levels)}. Convert it with pd.to_numeric or pd.to_datetime."
        )
    noise = np.abs(values) * 4 * float(np.finfo(np.float32 if is_single(series) else float).eps)
    if not np.isfinite(values).any():
        return Times(name, values, noise, None)
    cell = series.iloc[table.source[np.argmin(np.isnan(values))]]
    kind: Any = "durations" if is_duration(cell) else "numbers"
    kind = "dates" if table.holds_dates(name) else kind
    if like is not None and kind != like.kind:
        raise DataError(
            f"Column {name!r} holds {kind}, but {like.name!r} holds {like.kind}. Give all times on "
            "one scale, such as days since entry: (date - entry).dt.days."
        )
    zone = getattr(cell, "tzinfo", None)
    if zone is not None:
        # By the clock, so that the change to summer time adds no hour to a visit.
        zone = zone if like is None or like.zone is None else like.zone
        moments = pd.to_datetime(take_rows(series, table.source), utc=True)
        values = days(moments.dt.tz_convert(zone).dt.tz_localize(None))
    is_whole = pd.api.types.is_integer_dtype(table.frame.find(name).dtype or series.dtype)
    return Times(name, values, noise, kind, zone, is_whole)


def read_length(every: Any, scale: Times) -> float:
    """The length of a visit. With dates or durations, a plain number counts days."""
    length = float(every) if is_number(every) and not is_duration(every) else np.nan
    if np.isnan(length) and scale.kind != "numbers" and not isinstance(every, bool):
        try:
            has_unit = not (isinstance(every, str) and every.strip()[-1:].isdigit())
            length = pd.Timedelta(every) / pd.Timedelta(days=1) if has_unit else np.nan
        except (TypeError, ValueError):
            length = np.nan
    if not 0 < length < np.inf:
        wanted = f"a positive number, in the units of {scale.name!r}"
        if scale.kind != "numbers":
            wanted = "a positive number of days, or a fixed duration such as '30D'"
        raise CalmsmError(f"every must be {wanted}; got {every!r}.")
    return length
