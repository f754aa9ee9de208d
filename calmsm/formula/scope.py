"""The caller's own functions, constants and vectors, used as they stood when a formula was read."""

import copy
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from types import CellType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import pandas as pd

from calmsm import limits
from calmsm.errors import AlignmentWarning
from calmsm.formula.registry import CallMemory, Misuse, is_column
from calmsm.formula.syntax import Node
from calmsm.messages import caller, suggestion, warn
from calmsm.panel.alignment import get_vector
from calmsm.panel.columns import as_series, days, is_moment, read_column, read_level
from calmsm.panel.frame import as_frame, get_series
from calmsm.panel.table import Table
from calmsm.panel.values import Column, Factor, as_factor, as_numbers, composed, is_missing, take

Scope = dict[str, Any]
_ABSENT = object()
_VECTORS = (np.ndarray, pd.Series, pd.Index, pd.api.extensions.ExtensionArray)
_ORDERED = (list, tuple, range, *_VECTORS)
_DEEPEST = 8
# Weights keep a copy of the data, which a later column does not reach.
BEFORE_ANY_FIT = "before you fit the weights or the model"


def capture(tree: Node) -> Scope:
    """Only the names that the formula uses are kept, so no frame is held alive."""
    frame = caller()[0]
    spaces = (frame.f_locals, frame.f_globals, {"np": np, "numpy": np})

    def look_up(name: str, default: Any) -> Any:
        head, *path = name.split(".")
        found = next((space[head] for space in spaces if head in space), _ABSENT)
        for attribute in path:
            found = _ABSENT if attribute.startswith("_") else getattr(found, attribute, _ABSENT)
        return default if found is _ABSENT else found

    scope: Scope = {}
    for node in tree.walk():
        if node.owner is not None:
            scope[f"{node.owner}${node.value}"] = capture_column(node, look_up(node.owner, None))
        elif node.kind in ("name", "call") and node.value not in scope:
            found = look_up(node.value, _ABSENT)
            if found is not _ABSENT and not isinstance(found, ModuleType):
                scope[node.value] = snapshot(found)
    return scope


@dataclass(frozen=True, eq=False)
class Qualified:
    """`values` are those of the caller's frame, or None if `data` can only be the argument."""

    node: Node
    values: pd.Series | None

    def check(self, table: Table) -> None:
        """R's frame$column may only be another way to name a column of the data."""
        name = self.node.value
        owner = self.node.owner
        if name not in table.names:
            hint = suggestion(name, table.names) if self.values is None else ""
            hint = hint or f" Add it to them {BEFORE_ANY_FIT}."
            raise self.node.error(f"The data have no column {name!r}.{hint}")
        if self.values is not None and not agree(self.values, get_series(table.frame, name)):
            raise self.node.error(
                f"Column {name!r} of {owner!r} is not the same as that of the data. For the "
                f"data's, write the name alone; for that of {owner!r}, add it to the data."
            )


def capture_column(node: Node, frame: Any) -> Qualified:
    """A copy of the column that frame$column names in the caller's `frame`."""
    name = node.value
    owner = node.owner
    if isinstance(frame, Mapping):
        if name not in frame:
            raise node.error(f"{owner!r} has no column {name!r}.{suggestion(name, frame)}")
        return Qualified(node, pd.Series(frame[name], copy=True))
    if hasattr(frame, "columns"):
        return Qualified(node, get_series(as_frame(frame), name, f"{owner}${name}").copy())
    if owner == "data":
        return Qualified(node, None)
    raise node.error(
        f"There is no data frame {owner!r} where calmsm is called. Add the column to the data "
        "if they lack it, and write its name without the data frame."
    )


def agree(theirs: pd.Series, own: pd.Series) -> bool:
    """Row for row, or by index where the data are some of the frame's rows."""

    def same(values: pd.Series) -> bool:
        left = values.reset_index(drop=True)
        right = own.reset_index(drop=True)
        return left.equals(right) or left.astype(object).equals(right.astype(object))

    if len(theirs) == len(own) and same(theirs):
        return True
    has_all = theirs.index.is_unique and own.index.isin(theirs.index).all()
    return bool(has_all) and same(theirs.loc[own.index])


def snapshot(value: Any, depth: int = 0) -> Any:
    """A copy of a vector or a container. Other objects wait for `frozen`, as most go unused."""
    if isinstance(value, str | int | float) or depth > _DEEPEST:
        return value
    if isinstance(value, _VECTORS):
        return copy.deepcopy(value)
    if type(value) in (list, tuple):
        return type(value)(snapshot(cell, depth + 1) for cell in value)
    if type(value) is dict:
        return {key: snapshot(cell, depth + 1) for key, cell in value.items()}
    return copy.copy(value) if isinstance(value, list | dict | set) else value


def frozen(value: Any, seen: dict[int, Any] | None = None) -> Any:
    """A copy of any object; of the caller's function, one with copies of what it reads."""
    seen = {} if seen is None else seen
    if id(value) in seen or isinstance(value, ModuleType | type):
        return seen.get(id(value), value)
    if isinstance(value, FunctionType):
        return value if _is_installed(value) else _frozen_function(value, seen)
    if isinstance(value, MethodType):
        return MethodType(frozen(value.__func__, seen), frozen(value.__self__, seen))
    if isinstance(value, partial):
        return partial(frozen(value.func, seen), *frozen(value.args), **frozen(value.keywords))
    try:
        return copy.deepcopy(value)
    except Exception:
        # An open file or a lock has no copy. The fitted rows are still checked at each call.
        return value


def _is_installed(function: FunctionType) -> bool:
    """Whether the function is a library's, which the user's script does not change."""
    place = function.__code__.co_filename
    package = str(function.__module__).partition(".")[0]
    is_third_party = "site-packages" in place or "dist-packages" in place
    return is_third_party or package in sys.stdlib_module_names


def _names(code: CodeType) -> set[str]:
    """The global and attribute names in this code and in the functions within it."""
    inner = (_names(constant) for constant in code.co_consts if isinstance(constant, CodeType))
    return set(code.co_names).union(*inner)


def _frozen_function(function: FunctionType, seen: dict[int, Any]) -> FunctionType:
    """The same code, with its own copies of its globals, closure and defaults."""
    space: dict[str, Any] = {"__name__": function.__module__}
    cells = tuple(CellType() for _ in function.__closure__ or ())
    twin = seen[id(function)] = FunctionType(function.__code__, space, closure=cells)
    for name in (_names(function.__code__) | {"__package__"}) & function.__globals__.keys():
        space[name] = frozen(function.__globals__[name], seen)
    for cell, original in zip(cells, function.__closure__ or ()):
        # An empty cell equals only another empty one.
        if original != CellType():
            cell.cell_contents = frozen(original.cell_contents, seen)
    twin.__defaults__ = frozen(function.__defaults__)
    twin.__kwdefaults__ = frozen(function.__kwdefaults__)
    twin.__dict__.update(function.__dict__)
    return twin


class FrozenCall:
    """A function as it stood. Pickles hold the original, as they find a function by its name."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.original = function
        self.function = frozen(function)

    def __reduce__(self) -> tuple[Any, ...]:
        return FrozenCall, (self.original,)


def read_constant(value: Any) -> Any:
    """A Python object as the evaluator's constant: a float, bool, text, None or a tuple."""
    if value is None or isinstance(value, str):
        return composed(value)
    if is_moment(value):
        return float(days([value])[0])
    if isinstance(value, (*_ORDERED, set)):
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


def is_flat(value: Any) -> bool:
    """Whether this is an ordered vector, of one dimension."""
    return isinstance(value, _ORDERED) and getattr(value, "ndim", 1) == 1


def is_per_row(value: Any, table: Table) -> bool:
    """Whether this is a vector that is as long as the data."""
    return is_flat(value) and len(value) == len(table.frame) > 1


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
