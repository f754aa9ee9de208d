"""R's operators. Arithmetic is in floats, and logic has three values: a missing one stays so."""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from calmsm.arrays import Floats
from calmsm.formula.registry import (
    Misuse,
    as_levels,
    as_tuple,
    elementwise,
    is_column,
    numbers,
    vector,
    whole,
)
from calmsm.messages import listing
from calmsm.panel.values import (
    Column,
    Factor,
    as_factor,
    as_numbers,
    comparable,
    is_missing,
    logical,
)


def arithmetic(function: Callable[..., Any]) -> Callable[..., Any]:
    def apply(*columns: Column) -> Floats:
        # Transposed, a column broadcasts against a matrix of several.
        return function(*(numbers(column).T for column in columns)).T

    return elementwise(apply)


def _truth(column: Column) -> Floats:
    return np.abs(np.sign(numbers(vector(column))))


def _connective(decisive: float) -> Callable[..., Any]:
    def apply(left: Column, right: Column) -> Factor:
        first, second = _truth(left), _truth(right)
        decided = (first == decisive) | (second == decisive)
        return logical(decided == bool(decisive), ~decided & np.isnan(first + second))

    return elementwise(apply)


def _comparison(function: Callable[..., Any]) -> Callable[..., Any]:
    @elementwise
    def compare(left: Column, right: Column) -> Factor:
        first, second = _on_one_scale(vector(left), vector(right), function)
        return logical(function(first, second), np.isnan(first) | np.isnan(second))

    def apply(left: Any, right: Any) -> Any:
        return compare(_read_like(left, right), _read_like(right, left))

    return apply


def _read_like(value: Any, other: Any) -> Any:
    """Text read as a cell would be, so that it can meet a column of numbers or dates."""
    if not (isinstance(value, str) and is_column(other)) or value in getattr(other, "levels", ()):
        return value
    level = as_levels([value])[0]
    return value if level is None else level


def _on_one_scale(left: Column, right: Column, function: Any) -> tuple[Floats, Floats]:
    for factor in (left, right):
        if isinstance(factor, Factor) and factor.ordered:
            sides = as_factor(left), as_factor(right)
            if all(set(side.levels) <= set(factor.levels) for side in sides):
                return _ranks(*sides, factor.levels)
    first, second = as_numbers(left), as_numbers(right)
    if first is not None and second is not None:
        return first, second
    left, right = as_factor(left), as_factor(right)
    levels = tuple(dict.fromkeys(left.levels + right.levels))
    if function not in (operator.eq, operator.ne):
        raise Misuse(f"The labels {listing(levels)} have no order. Use == or %in%.")
    return _ranks(left, right, levels)


def _ranks(left: Factor, right: Factor, levels: tuple[Any, ...]) -> tuple[Floats, Floats]:
    return comparable(left.with_levels(levels)), comparable(right.with_levels(levels))


def _is_in(value: Any, options: Any) -> Any:
    if is_column(options):
        raise Misuse("The right side of %in% must be constants, such as c('a', 'b').")
    wanted = {*as_levels(as_tuple(options)), *as_tuple(options)}

    def member(column: Column) -> Factor:
        factor = as_factor(vector(column))
        found, missing = (
            factor.spread([v in wanted for v in factor.levels]) == 1,
            is_missing(factor),
        )
        return logical(found | missing) if None in wanted else logical(found, missing)

    return elementwise(member)(value)


def _sequence(first: Any, last: Any) -> tuple[float, ...]:
    if not (isinstance(first, float) and isinstance(last, float)):
        raise Misuse("Inside a call, ':' is a range of numbers. For a product, use '*'.")
    steps = whole(np.floor(abs(last - first)), "The length of a range", 0)
    return tuple((first + np.sign(last - first) * np.arange(steps + 1)).tolist())


def check_labels_exist(column: Any, options: Any) -> None:
    """A comparison with labels that no row has is a misspelling, not a column of FALSE."""
    if not is_column(column) or is_column(options):
        return
    cells = as_tuple(options)
    known = column.levels if isinstance(column, Factor) else ()
    if any(cell in known for cell in (*cells, *as_levels(cells))):
        return
    has_text = any(isinstance(level, str) for level in as_levels(cells))
    if has_text or as_numbers(column) is None:
        holds = f"the labels {listing(known, 10)}" if known else "numbers"
        raise Misuse(f"No row has {listing(cells)}: this column holds {holds}.")


def _power(base: Floats, exponent: Floats) -> Floats:
    # IEEE gives NaN^0 = 1^NaN = 1, which would hide a missing value.
    return np.where(np.isnan(base + 0 * np.sign(exponent)), np.nan, base**exponent)


BINARY: dict[str, Callable[..., Any]] = {
    "+": arithmetic(np.add),
    "-": arithmetic(np.subtract),
    "*": arithmetic(np.multiply),
    "/": arithmetic(np.divide),
    "^": arithmetic(_power),
    "%%": arithmetic(np.mod),
    "%/%": arithmetic(np.floor_divide),
    "==": _comparison(operator.eq),
    "!=": _comparison(operator.ne),
    "<": _comparison(operator.lt),
    "<=": _comparison(operator.le),
    ">": _comparison(operator.gt),
    ">=": _comparison(operator.ge),
    "&": _connective(0.0),
    "|": _connective(1.0),
    "%in%": _is_in,
    ":": _sequence,
}
UNARY: dict[str, Callable[..., Any]] = {
    "+": arithmetic(np.positive),
    "-": arithmetic(np.negative),
    "!": elementwise(lambda column: logical(_truth(column) == 0, is_missing(column))),
}
