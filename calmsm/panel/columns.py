"""Reading one pandas column, of any dtype, as floats, as a factor or as patient identifiers."""

import math
import numbers
from dataclasses import replace
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from calmsm.arrays import Ints
from calmsm.errors import CodingWarning, DataError
from calmsm.messages import listing, warn
from calmsm.panel.frame import Stored
from calmsm.panel.labels import (
    Describe,
    check_labels,
    codes_caveat,
    factor_caveat,
    thousands_caveat,
)
from calmsm.panel.stored_values import (
    EXACT_INTEGERS,
    days,
    is_moment,
    is_single,
    read_number,
    read_numbers,
)
from calmsm.panel.values import (
    Column,
    Factor,
    Level,
    Numerals,
    as_level,
    composed,
    is_numeral,
    level_text,
    logical,
    sorted_levels,
)

_EXACT_SINGLES = 2**24


def read_level(value: Any) -> Level | None:
    """One cell as a bool, a float or text; None if it is blank."""
    value = _decoded(value)
    if isinstance(value, bool | np.bool_):
        return bool(value)
    text = value.strip() if isinstance(value, str) else ""
    if (isinstance(value, numbers.Real | Decimal) and not is_moment(value)) or is_numeral(text):
        number = read_number(float(text.replace("\u2212", "-") if text else value))
        return None if math.isnan(number) else number
    return {"": None, "true": True, "false": False}.get(str(value).strip().lower(), str(value))


def _decoded(value: Any) -> Any:
    """Text in one spelling, also from the bytes in which pandas gives the text of SAS files."""
    if isinstance(value, bytes):
        value = value.decode("utf-8", errors="backslashreplace")
    return composed(value)


def read_column(series: pd.Series, describe: Describe) -> Column:
    """`describe` words a mask of rows for an error message."""
    series = without_dictionary(series)
    kind = series.dtype.kind
    if isinstance(series.dtype, pd.CategoricalDtype):
        return _read_categorical(series, describe)
    if kind in "mM":
        return days(series)
    if kind in "biuf":
        values = read_numbers(series)
        if kind == "b":
            return logical(values == 1, np.isnan(values))
        may_be_long = kind != "f" and getattr(series.dtype, "itemsize", 8) == 8
        if not (may_be_long and (np.abs(values) >= EXACT_INTEGERS).any()):
            return values
    codes, cells = distinct_cells(series)
    dates = [is_moment(cell) for cell in cells]
    if any(dates) and all(date or read_level(cell) is None for date, cell in zip(dates, cells)):
        return _read_dates(series.name, codes, cells, dates)
    factor = replace(_factor(codes, cells), is_text=True)
    check_labels(series.name, factor, describe, declared=False)
    if factor.is_logical:
        return factor.with_levels((False, True))
    read = [read_level(level) for level in factor.levels]
    if any(isinstance(level, str) for level in read):
        factor = factor.with_levels(sorted_levels(factor.levels))
        return replace(factor, caveat=factor_caveat(series.name, factor, False))
    values = factor.spread([float(level or 0) for level in read])
    caveat = thousands_caveat(series.name, cells)
    if not (caveat or any(isinstance(level, str) for level in factor.levels)):
        return values
    labels = factor.with_levels(sorted(factor.levels, key=_by_value))
    return Numerals.of(values, replace(labels, caveat=caveat or codes_caveat(series.name, labels)))


def _by_value(numeral: Level) -> tuple[Decimal, str]:
    """A sort key that keeps every digit, and breaks ties such as "007" and "7" by spelling."""
    return Decimal(str(numeral).replace("\u2212", "-")), str(numeral)


def without_dictionary(series: pd.Series) -> pd.Series:
    """An ordered Arrow dictionary as a categorical. Any other is only a way to store values."""
    kind = getattr(series.dtype, "pyarrow_dtype", None)
    if kind is None or not hasattr(kind, "ordered"):
        return series
    chunks = series.array.__arrow_array__()
    if kind.ordered:
        return pd.Series(chunks.to_pandas().array, name=series.name)
    return pd.Series(pd.arrays.ArrowExtensionArray(chunks.cast(kind.value_type)), name=series.name)


def distinct_cells(series: pd.Series) -> tuple[Ints, list[Any]]:
    """Codes into the distinct cells, with -1 for missing."""
    try:
        codes, cells = pd.factorize(series)
    except (TypeError, NotImplementedError):
        cells = [None if type(c).__name__ == "StataMissingValue" else c for c in series.tolist()]
        if not all(cell is None or pd.api.types.is_scalar(cell) for cell in cells):
            raise DataError(
                f"Column {series.name!r} holds lists or other compound values. "
                "Give one number or label per cell."
            ) from None
        codes, cells = pd.factorize(np.array(cells, dtype=object))
    return codes, [_decoded(cell) for cell in cells.tolist()]


def _read_dates(name: Any, codes: Ints, cells: list[Any], dates: list[bool]) -> Column:
    """Days for the distinct cells that `dates` marks; the other cells are blank."""
    values = np.full(len(cells) + 1, np.nan)
    try:
        values[np.flatnonzero(dates)] = days([cell for cell, date in zip(cells, dates) if date])
    except DataError as error:
        raise DataError(f"In column {name!r}, {error} Correct it, or make it missing.") from None
    return values[codes]


def _read_categorical(series: pd.Series, describe: Describe) -> Factor:
    """Categories keep their order, even unused ones. Numbers that print alike merge."""
    categories = series.cat.categories
    cells = read_numbers(categories).tolist() if is_single(categories) else categories.tolist()
    factor = _factor(series.cat.codes.to_numpy(np.intp), [_decoded(cell) for cell in cells])
    distinct = {as_level(level): level for level in factor.levels}
    factor = replace(factor, ordered=bool(series.cat.ordered)).with_levels(list(distinct.values()))
    check_labels(series.name, factor, describe, declared=True)
    has_numbers = any(isinstance(cell, numbers.Real) for cell in cells)
    return replace(factor, caveat=factor_caveat(series.name, factor, has_numbers))


def _factor(codes: Ints, cells: list[Any]) -> Factor:
    """Cells that read as the same level merge, and blank ones become missing."""
    read = _keep_apart(cells, [read_level(cell) for cell in cells])
    levels = tuple(dict.fromkeys(level for level in read if level is not None))
    position = {level: code for code, level in enumerate(levels)}
    recode = np.array([*(-1 if level is None else position[level] for level in read), -1])
    return Factor(recode[codes], levels)


def _keep_apart(cells: list[Any], read: list[Level | None]) -> list[Level | None]:
    """Cells stay text where a float would lose what tells them apart: "007" and "7", or digits."""
    spellings: dict[Any, set[str]] = {}
    for cell, level in zip(cells, read):
        if isinstance(cell, str) and isinstance(level, float):
            spellings.setdefault(level, set()).add(_spelling(cell, level))

    def level_of(cell: Any, level: Level | None) -> Level | None:
        if not isinstance(level, float):
            return level
        if isinstance(cell, str) and len(spellings[level]) > 1:
            return _spelling(cell, level)
        if abs(level) >= EXACT_INTEGERS and not isinstance(cell, float):
            digits = f"{cell:f}" if isinstance(cell, Decimal) else str(cell).strip()
            return digits if digits.lstrip("+-").isdigit() else level
        return level

    return [level_of(cell, level) for cell, level in zip(cells, read)]


def _spelling(cell: str, number: float) -> str:
    # Rounding a small negative number prints "-0.0", which is no other code than "0.0".
    return cell.strip().lstrip("-") if number == 0 else cell.strip()


def as_series(column: Column) -> pd.Series:
    """The column as pandas, for the caller's own functions."""
    if not isinstance(column, Factor):
        return pd.Series(np.array(column))
    if column.is_logical:
        values = column.spread([float(level) for level in column.levels])
        return pd.Series(values if np.isnan(values).any() else values == 1)
    if column.is_text:
        labels = np.array([*map(level_text, column.levels), None], dtype=object)
        return pd.Series(labels[column.codes])
    return pd.Series(pd.Categorical.from_codes(column.codes, column.levels, column.ordered))


def read_patients(name: Any, stored: Stored, describe: Describe) -> tuple[Ints, pd.Index]:
    """Each row's code, and the labels in ascending order. Integer labels keep every digit."""
    series = without_dictionary(stored.series)
    if isinstance(series.dtype, pd.CategoricalDtype):
        series = series.astype(object)
    if isinstance(series.dtype, np.dtype) and series.dtype.kind in "iu":
        return _number_integers(series.to_numpy(), stored.dtype)
    if series.dtype.kind == "f":
        exact = _EXACT_SINGLES if is_single(series) else EXACT_INTEGERS
        patient, ids = pd.factorize(read_numbers(series), sort=True)
        if (np.abs(ids) > exact).any():
            warn(
                CodingWarning,
                f"Column {name!r} holds labels above {exact:,} as floats, which have lost their "
                "last digits, so several patients may share one. Read it as text or integers, as "
                f"with dtype={{{name!r}: str}}.",
            )
    elif series.dtype.kind in "iumM":
        patient, ids = pd.factorize(series, sort=True)
    else:
        patient, ids = _number_labels(name, series, describe)
    if (missing := patient < 0).any():
        raise DataError(
            f"Column {name!r} is missing on {describe(missing)}. "
            "Fill in the patient, or remove those rows."
        )
    return patient, pd.Index(ids)


def _number_integers(labels: Ints, dtype: Any) -> tuple[Ints, pd.Index]:
    """Labels that are already sorted, as most are, need no hash table."""
    if not (labels[1:] >= labels[:-1]).all():
        patient, ids = pd.factorize(labels, sort=True)
        return patient, pd.Index(ids, dtype)
    starts = np.append(0, np.flatnonzero(labels[1:] != labels[:-1]) + 1)
    patient = np.repeat(np.arange(len(starts)), np.diff(starts, append=len(labels)))
    return patient, pd.Index(labels[starts], dtype)


def _number_labels(name: Any, series: pd.Series, describe: Describe) -> tuple[Ints, pd.Index]:
    """Blank labels are missing, and two that differ only by spaces or type are refused."""
    codes, cells = distinct_cells(series)
    tidy = pd.Index([str(cell).strip() for cell in cells], dtype=object)
    labels = pd.Series(cells, dtype=object).where(tidy != "")
    is_twin = tidy.duplicated(keep=False) & (tidy != "")
    if is_twin.any():
        # Cells that differed only in how an accent was stored are one label by now.
        is_twin &= labels.groupby(tidy.to_numpy()).transform("nunique").to_numpy() > 1
    if is_twin.any():
        raise DataError(
            f"Column {name!r} has labels that differ only by spaces or type: "
            f"{listing(labels[is_twin])}, on {describe(np.append(is_twin, False)[codes])}. "
            "Make them agree with .astype('string').str.strip()."
        )
    place, ids = pd.factorize(labels, sort=True)
    return np.append(place, -1)[codes], ids
