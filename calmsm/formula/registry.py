"""The table of built-in functions, and what they share."""

import inspect
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import wraps
from typing import Any, TypeVar

import numpy as np

from calmsm.arrays import Floats
from calmsm.limits import DESIGN_COLUMNS
from calmsm.messages import listing
from calmsm.panel.columns import days, is_moment, read_level
from calmsm.panel.values import Column, Factor, as_numbers, constant, sorted_levels

F = TypeVar("F", bound=Callable[..., Any])
# What a call learned from the data, so that it means the same on new data.
State = dict[str, Any]


class Misuse(Exception):
    """A fault in a call; the evaluator adds the place."""


@dataclass(frozen=True)
class Builtin:
    function: Callable[..., Any]
    # "state" or "table", if the function takes one as its first argument.
    context: str | None
    positional: tuple[str, ...]
    named: tuple[str, ...]
    variadic: bool

    def bind(self, args: list[Any], keywords: dict[str, Any]) -> tuple[list[Any], dict[str, Any]]:
        """Match arguments as R does: by name or its unique start, then by position."""
        bound = {}
        for keyword, value in keywords.items():
            name = keyword.replace(".", "_").lower()
            matches = (
                [name] if name in self.named else [n for n in self.named if n.startswith(name)]
            )
            if len(matches) != 1:
                known = listing((n.replace("_", ".") for n in self.named), 12) or "none by name"
                raise Misuse(f"There is no argument {keyword!r} here. The arguments are {known}.")
            bound[matches[0]] = value
        if self.variadic:
            return args, bound
        free = [name for name in self.positional if name not in bound]
        if len(args) > len(free):
            raise Misuse(f"Too many arguments: this takes {listing(self.positional, 12)}.")
        return [], {**bound, **dict(zip(free, args))}


BUILTINS: dict[str, Builtin] = {}


def builtin(*names: str) -> Callable[[F], F]:
    def register(function: F) -> F:
        parameters = list(inspect.signature(function).parameters.values())
        context = next((p.name for p in parameters[:1] if p.name in ("state", "table")), None)
        own = parameters[context is not None :]
        entry = Builtin(
            function,
            context,
            positional=tuple(p.name for p in own if p.kind == p.POSITIONAL_OR_KEYWORD),
            named=tuple(p.name for p in own if p.kind != p.VAR_POSITIONAL),
            variadic=any(p.kind == p.VAR_POSITIONAL for p in own),
        )
        BUILTINS.update(dict.fromkeys(names, entry))
        return function

    return register


def is_column(value: Any) -> bool:
    return isinstance(value, np.ndarray | Factor)


def as_tuple(value: Any) -> tuple[Any, ...]:
    """The cells of a constant, a c() of constants, or a column."""
    if isinstance(value, Factor):
        return tuple(np.nan if code < 0 else value.levels[code] for code in value.codes)
    if isinstance(value, np.ndarray):
        return tuple(value.tolist())
    return value if isinstance(value, tuple) else (value,)


def as_column(value: Any, length: int | None = None) -> Column:
    """A column as it is; a constant repeated; c(...) as a short column."""
    if is_column(value):
        return value
    cells = as_tuple(value)
    if not all(isinstance(cell, bool | float | str) for cell in cells):
        raise Misuse("Expected a column, a number or text here.")
    if len(cells) == 1:
        return constant(cells[0], length or 1)
    if length is not None and len(cells) != length:
        raise Misuse("Several constants cannot be paired with a column. For membership, use %in%.")
    if all(isinstance(cell, float) for cell in cells):
        return np.array(cells, dtype=float)
    levels = sorted_levels(cell for cell in cells if cell == cell)
    codes = [levels.index(cell) if cell == cell else -1 for cell in cells]
    return Factor(np.array(codes), levels, is_text=True)


def vector(value: Any) -> Column:
    column = as_column(value)
    if isinstance(column, np.ndarray) and column.ndim > 1:
        raise Misuse("Expected one column here, but this has several.")
    return column


def numbers(value: Any) -> Floats:
    column = as_column(value)
    values = as_numbers(column)
    if values is None:
        assert isinstance(column, Factor)
        raise Misuse(
            f"Expected numbers, but found the labels {listing(column.levels)}. "
            "Compare the column with one of them, as in cum(arm == 'drug')."
        )
    return values


def whole(value: Any, name: str, least: int, most: int = DESIGN_COLUMNS) -> int:
    if not (isinstance(value, float | int) and least <= value <= most and value == int(value)):
        raise Misuse(f"{name} must be a whole number from {least} to the limit of {most:,}.")
    return int(value)


def switch(value: Any, name: str) -> bool:
    if not isinstance(value, bool | float) or value != value:
        raise Misuse(f"{name} must be TRUE or FALSE.")
    return bool(value)


def as_levels(values: Iterable[Any]) -> list[Any]:
    """Constants as a column's cells are read, so that "1" matches 1 and a date its day."""
    return [float(days([v])[0]) if is_moment(v) else read_level(v) for v in values]


def elementwise(function: Callable[..., Column]) -> Callable[..., Any]:
    """Let a function of equally long columns take constants too."""

    @wraps(function)
    def apply(*args: Any, **keywords: Any) -> Any:
        values = [*args, *keywords.values()]
        lengths = [len(value) for value in values if is_column(value)]
        length = max(lengths or [len(as_tuple(value)) for value in values] or [1])
        result = function(
            *(as_column(value, length) for value in args),
            **{name: as_column(value, length) for name, value in keywords.items()},
        )
        if lengths:
            return result
        return as_tuple(result) if length != 1 else as_tuple(result)[0]

    return apply
