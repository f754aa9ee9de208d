"""Numbers as SAS, Stata and single precision store them, read as what they stand for."""

import numpy as np
import pandas as pd

from calmsm.arrays import Floats

# pandas.read_sas gives this for each 0 of a transport file. A CSV file may have rounded it.
_SAS_ZERO = 2.0**-260
_NEAR_SAS_ZERO = 0.999 * _SAS_ZERO, 1.001 * _SAS_ZERO
# Stata keeps the largest doubles and singles for its missing values, . and .a to .z.
_STATA_DOUBLE, _STATA_SINGLE = 2.0**1023, 2.0**127
_STATA_SINGLES = _STATA_SINGLE * (1 + np.arange(27) / 4096)
_DIGITS_OF_SINGLE = 6
# Up to here every whole number has a float of its own.
EXACT_INTEGERS = 2**53


def read_number(number: float) -> float:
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
