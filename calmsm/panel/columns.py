"""Reading one pandas column, of any dtype, as floats or a factor."""

import datetime
import numbers
import re
import unicodedata
from collections.abc import Callable
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from calmsm.arrays import Bools, Floats
from calmsm.errors import DataError
from calmsm.messages import listing
from calmsm.panel.values import Column, Factor, Level, level_text, logical, sorted_levels

_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf(inity)?)", re.IGNORECASE)
_GROUPED = re.compile(r"[+-]?\d[\d.,' \u00a0\u202f]*\d")
_MISSING_CODE = re.compile(r"\.[a-z_]?|NA|N/A|n/a|NaN|nan|<NA>|NULL|#N/A")
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d\S*)?")
_LOCAL_DATE = re.compile(r"\d{1,4}([./-])\d\d?\1\d{1,4}")
Describe = Callable[[Bools], str]


def days(moments: Any) -> Floats:
    """Dates as days since 1970, and durations as days, as R counts them."""
    index = pd.Index(list(moments) if not hasattr(moments, "dtype") else moments)
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if not isinstance(index, pd.TimedeltaIndex):
        index = pd.to_datetime(index, utc=True, format="ISO8601") - pd.Timestamp(0, tz="UTC")
    return np.asarray(index / pd.Timedelta(days=1), dtype=float)


def is_moment(value: Any) -> bool:
    if isinstance(value, str):
        return _ISO_DATE.fullmatch(value.strip()) is not None
    kinds = (datetime.date, datetime.timedelta, np.datetime64, np.timedelta64, pd.Period)
    return isinstance(value, kinds)


def read_level(value: Any) -> Level | None:
    """One cell as a bool, a float or text; None if it is blank."""
    if isinstance(value, bytes):
        value = value.decode("utf-8", errors="backslashreplace")
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, numbers.Real | Decimal) and not is_moment(value):
        return None if np.isnan(float(value)) else float(value)
    text = str(value).strip()
    if _NUMBER.fullmatch(text):
        return float(text)
    return {"": None, "true": True, "false": False}.get(text.lower(), str(value))


def read_column(series: pd.Series, describe: Describe) -> Column:
    """`describe` words a mask of rows for an error message."""
    if isinstance(series.dtype, pd.CategoricalDtype):
        codes, cells = series.cat.codes.to_numpy(np.intp), list(series.cat.categories)
        factor = _factor(series.name, codes, cells, describe, declared=True)
        return Factor(factor.codes, factor.levels, ordered=bool(series.cat.ordered))
    if series.dtype.kind in "biuf":
        values = series.to_numpy(dtype=float, na_value=np.nan)
        return logical(values == 1, np.isnan(values)) if series.dtype.kind == "b" else values
    try:
        codes, uniques = pd.factorize(series)
    except (TypeError, NotImplementedError) as error:
        raise DataError(
            f"Column {series.name!r} holds lists or other compound values. "
            "Give one number or label per cell."
        ) from error
    cells = list(uniques)
    if cells and all(is_moment(cell) for cell in cells):
        return np.append(days(cells), np.nan)[codes]
    factor = _factor(series.name, codes, cells, describe, declared=False)
    if factor.is_logical:
        return factor.with_levels((False, True))
    if not any(isinstance(level, str) for level in factor.levels):
        return factor.spread([float(level) for level in factor.levels])
    return factor.with_levels(sorted_levels(factor.levels))


def _factor(name: Any, codes: Any, cells: list[Any], describe: Describe, declared: bool) -> Factor:
    read = [read_level(cell) for cell in cells]
    levels = tuple(dict.fromkeys(level for level in read if level is not None))
    position = {level: code for code, level in enumerate(levels)}
    recode = np.array([*(-1 if level is None else position[level] for level in read), -1])
    factor = Factor(recode[codes], levels, is_text=not declared)
    labels = [level for level in factor.used_levels() if isinstance(level, str)]
    if labels:
        _check_labels(name, factor, labels, describe, declared)
    return factor


def _check_labels(
    name: Any, factor: Factor, labels: list[str], describe: Describe, declared: bool
) -> None:
    def refuse(culprits: list[str], problem: str, remedy: str) -> DataError:
        wanted = set(culprits)
        rows = factor.spread([level in wanted for level in factor.levels]) == 1
        return DataError(
            f"Column {name!r} {problem}: {listing(culprits)}, on {describe(rows)}. {remedy}"
        )

    if not declared and all(_LOCAL_DATE.fullmatch(label.strip()) for label in labels):
        raise refuse(
            labels,
            "has dates whose order of day and month is not certain",
            "Convert it with pd.to_datetime(..., format=...).",
        )
    numeric = [not isinstance(v, str) or bool(_GROUPED.fullmatch(v.strip())) for v in factor.levels]
    mostly_numeric = np.nanmean(factor.spread(numeric)) >= 0.5
    codes = [label for label in labels if _MISSING_CODE.fullmatch(label.strip())]
    if codes and (mostly_numeric or not declared):
        raise refuse(
            codes,
            "has text that looks like a code for a missing value",
            f"Read the file with na_values=[{listing(codes)}]; if it is a real label, rename it.",
        )
    if mostly_numeric and not declared:
        if grouped := [label for label in labels if _GROUPED.fullmatch(label.strip())]:
            raise refuse(
                grouped,
                "has numbers with decimal commas or thousands separators",
                "Read the file with decimal=',' or thousands=',', whichever applies.",
            )
        raise refuse(
            labels,
            "is mostly numbers, but has text",
            "Recode those cells; if the values are categories, use .astype('category').",
        )
    spellings: dict[str, list[str]] = {}
    for label in labels:
        plain = unicodedata.normalize("NFKC", label).casefold()
        spellings.setdefault("".join(plain.split()), []).append(label)
    if twins := [label for group in spellings.values() if len(group) > 1 for label in group]:
        raise refuse(
            twins,
            "has labels that differ only by case or spaces",
            "Make them agree, for example with .str.strip().str.lower().",
        )


def as_series(column: Column) -> pd.Series:
    """The column as pandas, for the caller's own functions."""
    if not isinstance(column, Factor):
        return pd.Series(column, copy=True)
    if column.is_logical:
        values = column.spread([float(level) for level in column.levels])
        return pd.Series(values if np.isnan(values).any() else values == 1)
    if column.is_text:
        labels = np.array([*map(level_text, column.levels), None], dtype=object)
        return pd.Series(labels[column.codes])
    return pd.Series(pd.Categorical.from_codes(column.codes, column.levels, column.ordered))
