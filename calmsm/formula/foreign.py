"""Using the caller's own functions, constants and vectors in a formula."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray

from calmsm import limits
from calmsm.errors import AlignmentWarning
from calmsm.formula.registry import CallMemory, Misuse, is_column
from calmsm.formula.scope import FrozenCall, frozen
from calmsm.messages import warn
from calmsm.panel.alignment import get_vector
from calmsm.panel.columns import as_series, days, is_moment, read_column, read_level
from calmsm.panel.table import Table
from calmsm.panel.values import Column, Factor, as_factor, as_numbers, is_missing, take

_VECTORS = (list, tuple, set, range, np.ndarray, pd.Series, pd.Index, ExtensionArray)
_ORDERED = (list, tuple, range, np.ndarray, pd.Series, pd.Index, pd.api.extensions.ExtensionArray)


def read_constant(value: Any) -> Any:
    """A Python object as the evaluator's constant: a float, bool, text, None or a tuple."""
    if value is None or isinstance(value, str):
        return value
    if is_moment(value):
        return float(days([value])[0])
    if isinstance(value, _VECTORS):
        if getattr(value, "ndim", 1) == 0:
            return read_constant(np.asarray(value).item())
        if getattr(value, "size", len(value)) > limits.CONSTANTS:
            raise Misuse(f"This has more constants than the limit of {limits.CONSTANTS:,}.")
        return tuple(map(read_constant, value))
    if np.isscalar(value):
        level = read_level(value)
        return np.nan if level is None else level
    return value


def call_foreign(
    function: Callable[..., Any], state: CallMemory, args: list[Any], keywords: dict[str, Any]
) -> Any:
    """Call on pandas Series. A summary is remembered, and a column must be row by row."""
    if "summary" in state:
        return state["summary"]
    if "function" in state:
        function = state["function"].function
    inputs = [_to_python(value) for value in (*args, *keywords.values())]
    columns = [value for value in (*args, *keywords.values()) if is_column(value)]

    def call(values: list[Any]) -> Any:
        try:
            return function(*values[: len(args)], **dict(zip(keywords, values[len(args) :])))
        except Exception as error:
            raise Misuse(f"This call raised {type(error).__name__}: {error}") from error

    if not columns:
        return state.setdefault("summary", read_constant(call(inputs)))
    length = len(columns[0])
    if "inputs" not in state:
        result = call([v.copy() if isinstance(v, pd.Series | np.ndarray) else v for v in inputs])
        if np.shape(result)[:1] != (length,):
            return state.setdefault("summary", read_constant(result))
        kept = [v if isinstance(v, pd.Series | np.ndarray) else frozen(v) for v in inputs]
        state.update(inputs=kept, result=_to_column(result), function=FrozenCall(function))
        column = state["result"]
    else:
        # New rows ride along with the fitted ones, whose values must not move.
        joined = _to_column(call([_join(old, new) for old, new in zip(state["inputs"], inputs)]))
        if not _same(joined[:-length], state["result"]):
            raise Misuse(
                "This function's value on one row depends on other rows, so it cannot be "
                "carried to new data. Use a built-in such as scale(), or fix its constants."
            )
        column = joined[-length:]
    missing = np.any([is_missing(value) for value in columns], axis=0)
    return take(column, np.where(missing, -1, np.arange(length)))


def _to_python(value: Any) -> Any:
    """An argument as the caller's function expects it: a list, an int or a Series."""
    if isinstance(value, tuple):
        return [_to_python(cell) for cell in value]
    if isinstance(value, float) and value.is_integer():
        return int(value)
    if is_column(value) and getattr(value, "ndim", 1) == 1:
        return as_series(value)
    return value


def _join(old: Any, new: Any) -> Any:
    """The fitted rows and then the new ones. A constant stays as it was in the fit."""
    if isinstance(old, pd.Series):
        return pd.concat([old, new], ignore_index=True)
    return np.concatenate([old, new]) if isinstance(old, np.ndarray) else old


def _to_column(result: Any) -> Column:
    """What the caller's function returned, read as a column of the data would be."""
    if np.ndim(result) > 1:
        return np.array(result, dtype=float).reshape(len(result), -1)
    series = pd.Series(result, name="result", copy=True)
    return read_column(series, lambda rows: f"{rows.sum():,} rows")


def _same(first: Column, second: Column) -> bool:
    """Equal levels, or numbers that are equal but for rounding."""
    if isinstance(second, Factor):
        return np.array_equal(as_factor(first).with_levels(second.levels).codes, second.codes)
    values = as_numbers(first)
    return values is not None and np.allclose(values, second, rtol=1e-12, atol=0, equal_nan=True)


def is_per_row(value: Any, table: Table) -> bool:
    """Whether this is a flat, ordered vector that is as long as the data."""
    is_flat = isinstance(value, _ORDERED) and getattr(value, "ndim", 1) == 1
    return is_flat and len(value) == len(table.frame) > 1


def line_up(value: Any, name: str, table: Table, state: CallMemory) -> Column:
    """A Series goes by its index, and any other vector by the order of the data's rows."""
    if "rows" not in state:
        if not isinstance(value, pd.Series):
            value = pd.Series(value, index=table.frame.index)
        column = table.read(get_vector(table.frame, value, name))
        state.update(rows=table.source, index=table.frame.index, column=column)
    elif state["rows"] is not table.source:
        fact = f"{name!r} is a vector from outside the data, with a value for each row of the fit"
        remedy = "Add it to the data as a column, and fit again."
        has_same_rows = np.array_equal(state["rows"], table.source)
        if not (has_same_rows and state["index"].equals(table.frame.index)):
            raise Misuse(f"{fact}, so it has none for other rows. {remedy}")
        warn(AlignmentWarning, f"{fact}. These rows are given the same values. {remedy}")
    return state["column"]
