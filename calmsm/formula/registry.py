"""The table of built-in functions, and what they share."""

import inspect
from collections.abc import Callable, Iterable, Sequence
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
CallMemory = dict[str, Any]
_UNPAIRED = (
    "Several constants cannot be paired with a column. For membership, use %in%; if they are a "
    "value for each row, add them to the data as a column."
)


class Misuse(Exception):
    """A fault in a call; the evaluator adds the place."""


class Declared(Factor):
    """What factor() gives. Even of a logical column, it has codes and is no logical."""


class Builtin:
    """If it is `overridable`, the caller's own function of the same name is used instead."""

    def __init__(self, function: Callable[..., Any], overridable: bool, is_summary: bool) -> None:
        self.function = function
        self.overridable = overridable
        # A summary is computed on the fitted data, and keeps that value on new data.
        self.is_summary = is_summary
        own = list(inspect.signature(function).parameters.values())
        self.context = own.pop(0).name if own[0].name in ("state", "table") else None
        self.positional = tuple(p.name for p in own if p.kind == p.POSITIONAL_OR_KEYWORD)
        self.named = tuple(p.name for p in own if p.kind != p.VAR_POSITIONAL)
        self.variadic = any(p.kind == p.VAR_POSITIONAL for p in own)

    def match(self, keywords: Sequence[str | None]) -> list[str | None]:
        """Each argument's parameter, as in R: by name, by a name's unique start, then by place."""
        given = [k and k.replace(".", "_").lower() for k in keywords]
        if self.positional and "x" not in self.named:
            # x is taken for the first argument, whatever R calls that.
            given = [self.positional[0] if name == "x" else name for name in given]
        spelling = {name.rstrip("_"): name for name in self.named}
        names = [spelling.get(name.rstrip("_")) if name else None for name in given]
        unclaimed = [name for name in self.named if name not in names]
        for place, start in enumerate(given):
            if start is None or names[place] is not None:
                continue
            # After R's dots, a name must be written in full.
            matches = [name for name in unclaimed if name.startswith(start) and not self.variadic]
            if len(matches) != 1:
                known = listing((n.replace("_", ".") for n in spelling), 12) or "none by name"
                raise Misuse(
                    f"There is no argument {keywords[place]!r} here. The arguments are {known}."
                )
            names[place] = matches[0]
        if twice := [name for name in self.named if names.count(name) > 1]:
            raise Misuse(f"The argument {twice[0].rstrip('_').replace('_', '.')!r} is given twice.")
        if self.variadic:
            return names
        free = [name for name in self.positional if name not in names]
        if names.count(None) > len(free):
            raise Misuse(f"Too many arguments: this takes {listing(self.positional, 12)}.")
        return [name or free.pop(0) for name in names]


BUILTINS: dict[str, Builtin] = {}


def builtin(*names: str, overridable: bool = False, is_summary: bool = False) -> Callable[[F], F]:
    """Offer a function in formulas. A first parameter `state` or `table` is supplied for it."""

    def register(function: F) -> F:
        BUILTINS.update(dict.fromkeys(names, Builtin(function, overridable, is_summary)))
        return function

    return register


def is_column(value: Any) -> bool:
    """As against a constant or a tuple of constants."""
    return isinstance(value, np.ndarray | Factor)


def is_coded(value: Any) -> bool:
    """Whether R would hold this as a factor, with integer codes, and not as text or a logical."""
    if not isinstance(value, Factor):
        return False
    return isinstance(value, Declared) or not (value.is_text or value.is_logical)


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
    if not cells or not all(isinstance(cell, bool | float | str) for cell in cells):
        raise Misuse("Expected a column, a number or text here.")
    if len(cells) == 1:
        return constant(cells[0], length or 1)
    if length is not None and len(cells) != length:
        raise Misuse(_UNPAIRED)
    if all(isinstance(cell, float) for cell in cells):
        return np.array(cells, dtype=float)
    levels = sorted_levels(cell for cell in cells if cell == cell)
    position = {level: code for code, level in enumerate(levels)}
    return Factor(np.array([position.get(cell, -1) for cell in cells]), levels, is_text=True)


def vector(value: Any) -> Column:
    """As a column, refusing a matrix such as a spline basis."""
    column = as_column(value)
    if isinstance(column, np.ndarray) and column.ndim > 1:
        raise Misuse("Expected one column here, but this has several.")
    return column


def numbers(value: Any) -> Floats:
    """As floats, refusing labels that are not numbers or yes/no."""
    column = as_column(value)
    values = as_numbers(column)
    if values is None:
        assert isinstance(column, Factor)
        raise Misuse(
            f"Expected numbers, but found the labels {listing(column.levels)}. "
            "Compare the column with one of them, as in cum(arm == 'drug')."
        )
    return values


def observed(x: Any) -> Floats:
    """The values from which knots, breaks and scales are learned."""
    values = numbers(vector(x))
    values = values[np.isfinite(values)]
    if not len(values):
        raise Misuse("This has no finite values to learn from.")
    return values


def learn(state: CallMemory, compute: Callable[[], Any]) -> Any:
    """Compute on the fitted data, and give the same answer on new data."""
    if "learned" not in state:
        state["learned"] = compute()
    return state["learned"]


def _only(value: Any) -> Any:
    """In R, c(3) is 3."""
    return value[0] if isinstance(value, tuple) and len(value) == 1 else value


def number(value: Any, name: str) -> float:
    """The argument `name` as one finite float."""
    value = _only(value)
    if isinstance(value, bool) or not isinstance(value, float | int) or not np.isfinite(value):
        raise Misuse(f"{name} must be one finite number.")
    return float(value)


def text(value: Any, name: str) -> str:
    """The argument `name` as one string."""
    if not isinstance(_only(value), str):
        raise Misuse(f"{name} must be text in quotes.")
    return str(_only(value))


def whole(value: Any, name: str, least: int, most: int = DESIGN_COLUMNS) -> int:
    """The argument `name` as an int from `least` to `most`."""
    value = _only(value)
    if not (isinstance(value, float | int) and least <= value <= most and value == int(value)):
        raise Misuse(f"{name} must be a whole number from {least} to the limit of {most:,}.")
    return int(value)


def switch(value: Any, name: str) -> bool:
    """The argument `name` as a bool. As in R, a number will do."""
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
        if lengths and any(isinstance(value, tuple) and len(value) > 1 for value in values):
            raise Misuse(_UNPAIRED)
        length = max(lengths or [len(as_tuple(value)) for value in values] or [1])
        result = function(
            *(as_column(value, length) for value in args),
            **{name: as_column(value, length) for name, value in keywords.items()},
        )
        if lengths:
            return result
        return as_tuple(result) if length != 1 else as_tuple(result)[0]

    return apply
