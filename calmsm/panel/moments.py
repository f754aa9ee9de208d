"""Dates and durations, which count in days."""

import datetime
import re
from typing import Any

import numpy as np
import pandas as pd

from calmsm.arrays import Floats
from calmsm.errors import DataError

_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([ T]\d\d?:\d\d\S*( [+-]\d\d:?\d\d| UTC)?)?")
_DURATIONS = (datetime.timedelta, np.timedelta64)


def is_duration(value: Any) -> bool:
    return isinstance(value, _DURATIONS)


def is_moment(value: Any) -> bool:
    if isinstance(value, str):
        return _ISO_DATE.fullmatch(value.strip()) is not None
    return isinstance(value, (datetime.date, np.datetime64, pd.Period, *_DURATIONS))


def days(moments: Any) -> Floats:
    """Dates as days since 1970, and durations as days, as R counts them."""
    if getattr(moments, "dtype", np.dtype(object)).kind in "mM":
        return _days_of_array(pd.Series(moments))
    return np.array([_days_of_cell(cell) for cell in moments], dtype=float)


def date_texts(values: Floats) -> list[str]:
    """Days since 1970 as dates, with the time of day if any has one."""
    seconds = np.round(values * 86_400).astype("datetime64[s]")
    texts = np.datetime_as_string(seconds, "s" if (seconds.view("int64") % 86_400).any() else "D")
    return [text.replace("T", " ") for text in texts.tolist()]


def _days_of_array(series: pd.Series) -> Floats:
    if isinstance(series.dtype, pd.ArrowDtype):
        values = series.array.__arrow_array__().to_numpy()
    else:
        values = series.to_numpy(getattr(series.dtype, "base", None))
    origin = np.datetime64(0, "D") if values.dtype.kind == "M" else np.timedelta64(0, "D")
    return _in_days(values - origin)


def _in_days(elapsed: Any) -> Any:
    # Whole days apart from the rest, so that the unit of storage changes no digit.
    day = np.timedelta64(1, "D")
    with np.errstate(invalid="ignore"):
        return elapsed // day + (elapsed % day) / day


def _days_of_cell(cell: Any) -> float:
    # Microseconds reach 9999-12-31, which databases use for "never". Nanoseconds end in 2262.
    if is_duration(cell):
        return float(_in_days(np.timedelta64(cell, "us")))
    try:
        moment = cell.to_timestamp() if isinstance(cell, pd.Period) else pd.Timestamp(cell)
    except ValueError as error:
        raise DataError(f"{cell!r} is not a date in the order year-month-day.") from error
    return float(_in_days(moment.as_unit("us").asm8 - np.datetime64(0, "D")))
