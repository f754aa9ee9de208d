"""What stored values stand for: SAS and Stata codes, single precision, dates and inexact times."""

import datetime
import re
from typing import Any

import numpy as np
import pandas as pd

from calmsm.arrays import Bools, Floats
from calmsm.errors import DataError

# pandas.read_sas gives this for each 0 of a transport file. A CSV file may have rounded it.
_SAS_ZERO = 2.0**-260
_NEAR_SAS_ZERO = 0.999 * _SAS_ZERO, 1.001 * _SAS_ZERO
# Stata keeps the largest doubles and singles for its missing values, . and .a to .z.
_STATA_DOUBLE = 2.0**1023
_STATA_SINGLE = 2.0**127
_STATA_SINGLES = _STATA_SINGLE * (1 + np.arange(27) / 4096)
_DIGITS_OF_SINGLE = 6
# Up to here every whole number has a float of its own.
EXACT_INTEGERS = 2**53
# No country writes the year, then the day and then the month, so any separator will do.
_YEAR_FIRST = re.compile(
    r"(?P<year>\d{4}(?=-\d\d-\d\d)|[12]\d{3}|9999)(?P<mark>[-/.])(?P<month>\d\d?)(?P=mark)"
    r"(?P<day>\d\d?)(?P<clock>[ T]\d\d?:\d\d\S*( [AP]M)?( [+-]\d\d:?\d\d| UTC)?)?"
)
_DURATIONS = (datetime.timedelta, np.timedelta64)
# As shares of the largest time: what arithmetic loses in double and in single precision.
DOUBLE_NOISE = 1e-12
SINGLE_NOISE = 1e-5
# Rounding is also far below the time between any two rows of a patient.
_SHARE_OF_STEP = 1e-3


def read_number(number: float) -> float:
    """SAS's stand-in for zero as 0, and Stata's codes for missing as NaN."""
    if _NEAR_SAS_ZERO[0] < number < _NEAR_SAS_ZERO[1]:
        return 0.0
    is_huge = _STATA_SINGLE <= number < np.inf
    return np.nan if is_huge and (number >= _STATA_DOUBLE or number in _STATA_SINGLES) else number


def read_numbers(series: pd.Series) -> Floats:
    """A numeric column as floats. They share its memory if nothing needs to change."""
    is_plain = isinstance(series.dtype, np.dtype)
    values = series.to_numpy(float) if is_plain else series.to_numpy(float, na_value=np.nan)
    if series.dtype.kind != "f":
        return values
    if (is_zero := (values > _NEAR_SAS_ZERO[0]) & (values < _NEAR_SAS_ZERO[1])).any():
        values = np.where(is_zero, 0.0, values)
    if (values >= _STATA_SINGLE).any():
        is_code = ((values >= _STATA_DOUBLE) & (values < np.inf)) | np.isin(values, _STATA_SINGLES)
        values = np.where(is_code, np.nan, values)
    return _as_typed(values) if is_single(series) else values


def is_single(series: pd.Series) -> bool:
    """Whether the column holds floats in single precision."""
    return series.dtype.kind == "f" and getattr(series.dtype, "itemsize", 8) == 4


def _as_typed(values: Floats) -> Floats:
    """Single precision holds 6.1 as 6.0999999, which would fail the test `>= 6.1`."""
    with np.errstate(all="ignore"):
        decimals = np.maximum(_DIGITS_OF_SINGLE - 1 - np.floor(np.log10(np.abs(values))), 0)
        scale = 10.0**decimals
        typed = np.round(values * scale) / scale
        is_short = typed.astype(np.float32) == values
    # Among computed values, a few have a short form by chance.
    if 2 * is_short.sum() < np.isfinite(typed).sum():
        return values
    return np.where(is_short, typed, values)


def is_duration(value: Any) -> bool:
    return isinstance(value, _DURATIONS)


def is_moment(value: Any) -> bool:
    """Whether this is a date, a time or a duration, or text that is a date with its year first."""
    if isinstance(value, str):
        return _YEAR_FIRST.fullmatch(value.strip()) is not None
    return isinstance(value, (datetime.date, np.datetime64, pd.Period, *_DURATIONS))


def days(moments: Any) -> Floats:
    """Dates as days since 1970, and durations as days, as R counts them."""
    if getattr(moments, "dtype", np.dtype(object)).kind not in "mM":
        return np.array([_days_of_cell(cell) for cell in moments], dtype=float)
    series = pd.Series(moments)
    if isinstance(series.dtype, pd.ArrowDtype):
        values = series.array.__arrow_array__().to_numpy()
    else:
        values = series.to_numpy(getattr(series.dtype, "base", None))
    origin = np.datetime64(0, "D") if values.dtype.kind == "M" else np.timedelta64(0, "D")
    return _in_days(values - origin)


def date_texts(values: Floats) -> list[str]:
    """Days since 1970 as dates, with the time of day if any has one."""
    seconds = np.round(values * 86_400).astype("datetime64[s]")
    texts = np.datetime_as_string(seconds, "s" if (seconds.view("int64") % 86_400).any() else "D")
    return [text.replace("T", " ") for text in texts.tolist()]


def _in_days(elapsed: Any) -> Any:
    """Whole days are counted apart from the rest, so that the unit of storage changes no digit."""
    day = np.timedelta64(1, "D")
    with np.errstate(invalid="ignore"):
        return elapsed // day + (elapsed % day) / day


def _days_of_cell(cell: Any) -> float:
    """By microseconds, which reach the 9999-12-31 of databases. Nanoseconds end in 2262."""
    if is_duration(cell):
        return float(_in_days(np.timedelta64(cell, "us")))
    written = cell
    if isinstance(cell, str) and (parts := _YEAR_FIRST.fullmatch(cell.strip())):
        # In any other spelling, pandas would take 2019/13/01 for the 13th of January.
        written = f"{parts['year']}-{parts['month']:0>2}-{parts['day']:0>2}{parts['clock'] or ''}"
    try:
        moment = cell.to_timestamp() if isinstance(cell, pd.Period) else pd.Timestamp(written)
    except ValueError as error:
        raise DataError(f"{cell!r} is not a date in the order year-month-day.") from error
    return float(_in_days(moment.as_unit("us").asm8 - np.datetime64(0, "D")))


def merge_near_times(times: Floats, is_first: Bools) -> Floats | None:
    """The times, sorted within patient, with one value for each visit; None if they have it."""
    distinct = np.unique(pd.unique(times))
    distinct = distinct[np.isfinite(distinct)]
    size = np.abs(distinct).max(initial=0)
    if not (np.diff(distinct) <= SINGLE_NOISE * size).any() or (distinct % 1 == 0).all():
        return None
    steps = np.diff(times)[~is_first[1:]]
    most = _SHARE_OF_STEP * steps[steps > 8 * np.spacing(size)].min(initial=np.inf)
    tolerance = min(SINGLE_NOISE * size, most)
    low, high = _groups(distinct, tolerance)
    is_schedule = 2 * len(low) <= len(times) and (low[1:] - high[:-1] > 100 * tolerance).all()
    if not (is_schedule and (high - low <= tolerance).all()):
        # Irregular times come close to each other by chance.
        low, high = _groups(distinct, min(DOUBLE_NOISE * size, most))
    if len(low) == len(distinct):
        return None
    group = np.searchsorted(low, times, side="right") - 1
    return np.where(np.isfinite(times), _roundest(low, high)[group], times)


def _groups(distinct: Floats, tolerance: float) -> tuple[Floats, Floats]:
    """The least and greatest of each run of near values."""
    is_apart = np.diff(distinct) > tolerance
    return distinct[np.append(True, is_apart)], distinct[np.append(is_apart, True)]


def _roundest(low: Floats, high: Floats) -> Floats:
    """The number with the fewest decimals in each range, as that is how a visit is called."""
    chosen = low.copy()
    wide = np.flatnonzero(high > low)
    for decimals in range(17, -1, -1):
        rounded = np.round((low[wide] + high[wide]) / 2, decimals)
        is_inside = (low[wide] <= rounded) & (rounded <= high[wide])
        chosen[wide[is_inside]] = rounded[is_inside]
    return chosen


def other_ends(values: Floats, times: Floats, merged: Floats, is_first: Bools) -> Floats | None:
    """If `values` are the times of the rows before or after, they are merged alike; else None."""
    later = np.flatnonzero(~is_first)
    pairs = ((later, later - 1), (later - 1, later))
    if not (len(later) and any((values[a] == times[b]).mean() > 0.9 for a, b in pairs)):
        return None
    visits = np.unique(merged[np.isfinite(merged)])
    nearest = visits[np.searchsorted((visits[1:] + visits[:-1]) / 2, values)]
    noise = np.abs(merged - times)[np.isfinite(times)].max()
    return np.where(np.abs(values - nearest) <= 2 * noise, nearest, values)


def nearest_time(times: Floats, wanted: float) -> float:
    """The time that `wanted` is but for rounding, or else `wanted` itself."""
    distinct = pd.unique(times)
    distance = np.abs(distinct[np.isfinite(distinct)] - wanted)
    if len(distance) < 2 or not np.isfinite(wanted):
        return wanted
    first, second = np.argpartition(distance, 1)[:2]
    size = abs(wanted) + distance[second]
    is_near = distance[first] <= min(SINGLE_NOISE * size, _SHARE_OF_STEP * distance[second])
    return float(distinct[np.isfinite(distinct)][first]) if is_near else wanted
