"""R's operators. Arithmetic is in floats, and logic has three values: a missing one stays so."""

import operator
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from calmsm import limits
from calmsm.arrays import Bools, Floats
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
    Numerals,
    as_factor,
    as_numbers,
    comparable,
    is_missing,
    logical,
    sorted_levels,
)

COMPARISONS: dict[str, Callable[..., Any]] = {
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}


def all_but_equal(values: Floats, others: Floats) -> Bools:
    """Different, but alike to 11 digits, or the same number in single and double precision."""
    near = np.abs(values - others) < 1e-11 * np.abs(others)
    near |= (values == others.astype(np.float32)) | (others == values.astype(np.float32))
    # Whole numbers, such as long identifiers, are exact.
    return near & (values != others) & ((values != np.floor(values)) | (others != np.floor(others)))


def snapped(values: Floats, marks: Floats) -> Floats:
    """Each value, or the one of the ascending `marks` that it all but equals."""
    if not len(marks):
        return values
    place = np.searchsorted(marks, values)
    found = values
    for step in (-1, 0):
        mark = marks.take(place + step, mode="clip")
        found = np.where(all_but_equal(values, mark), mark, found)
    return found


def comparison(function: Callable[..., Any]) -> Callable[..., Any]:
    """R's form of a comparison: it takes text and factors, and keeps a missing value so."""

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
    """Floats that compare as the two sides do: their numbers, or the ranks of their levels."""
    is_equality = function in (operator.eq, operator.ne)
    if is_equality and _are_codes(left, right):
        return _by_labels(as_factor(left), as_factor(right), is_equality)
    if not (isinstance(left, Factor) or isinstance(right, Factor)):
        return left, right
    for factor in (left, right):
        if isinstance(factor, Factor) and factor.ordered:
            sides = as_factor(left), as_factor(right)
            recoded = [side.with_levels(factor.levels) for side in sides]
            if all((new.codes >= 0)[old.codes >= 0].all() for old, new in zip(sides, recoded)):
                return comparable(recoded[0]), comparable(recoded[1])
    first = as_numbers(left)
    second = as_numbers(right)
    if first is not None and second is not None:
        # R compares a factor by its labels, which have 15 digits.
        return np.where(np.isclose(first, second, rtol=5e-15, atol=0), second, first), second
    return _by_labels(as_factor(left), as_factor(right), is_equality)


def _are_codes(*sides: Column) -> bool:
    """Codes such as "007" meet each other, and text, by their labels."""
    has_codes = any(isinstance(side, Numerals) for side in sides)
    return has_codes and all(getattr(side, "levels", ()) for side in sides)


def _by_labels(left: Factor, right: Factor, is_equality: bool) -> tuple[Floats, Floats]:
    """Both sides as positions among their joint levels. Only text has an order."""
    levels = tuple(dict.fromkeys(left.levels + right.levels))
    if not is_equality:
        if not (left.is_text and right.is_text and all(isinstance(level, str) for level in levels)):
            raise Misuse(
                f"The labels {listing(levels)} have no order. Use == or %in%, or list them from "
                "the lowest in ordered(x, levels = c(...))."
            )
        levels = sorted_levels(levels)
    return comparable(left.with_levels(levels)), comparable(right.with_levels(levels))


def is_in(value: Any, options: Any) -> Any:
    """%in%. A missing value stays missing, unless NA is among the options."""
    if is_column(options):
        raise Misuse("The right side of %in% must be constants, such as c('a', 'b').")
    wanted = {*as_levels(as_tuple(options)), *as_tuple(options)}
    has_text = any(isinstance(cell, str) for cell in wanted)

    def member(column: Column) -> Factor:
        missing = is_missing(vector(column))
        if isinstance(column, Factor) or (isinstance(column, Numerals) and has_text):
            listed = tuple(level for level in wanted if level is not None and level == level)
            found = as_factor(column).with_levels(listed).codes >= 0
        else:
            found = np.isin(column, _numbers_among(wanted))
        return logical(found | missing) if None in wanted else logical(found, missing)

    return elementwise(member)(value)


def _numbers_among(cells: Iterable[Any]) -> Floats:
    """The distinct numbers, ascending, without text or NaN."""
    return np.unique([float(c) for c in cells if isinstance(c, bool | float) and c == c])


def decided_by_rounding(symbol: str, left: Any, right: Any) -> Bools | None:
    """The rows on which a comparison of numbers would change, were near numbers equal."""
    if symbol == "%in%" and isinstance(left, np.ndarray):
        marks = _numbers_among(as_tuple(right))
        return np.isin(snapped(left, marks), marks) & ~np.isin(left, marks)
    if symbol == "%in%" or not all(isinstance(side, np.ndarray | float) for side in (left, right)):
        return None
    first = np.asarray(left)
    second = np.asarray(right)
    compare = COMPARISONS[symbol]
    return all_but_equal(first, second) & (compare(first, second) != compare(0, 0))


def check_labels_exist(column: Any, options: Any) -> None:
    """A comparison with labels that no row has is a misspelling, not a column of FALSE."""
    if not is_column(column) or is_column(options):
        return
    cells = as_tuple(options)
    known = getattr(column, "levels", ())
    if set(known) & {*cells, *as_levels(cells)}:
        return
    has_text = any(isinstance(level, str) for level in as_levels(cells))
    if has_text or as_numbers(column) is None:
        holds = f"the labels {listing(known, 10)}" if known else "numbers"
        raise Misuse(f"No row has {listing(cells)}: this column holds {holds}.")


def arithmetic(function: Callable[..., Any]) -> Callable[..., Any]:
    """Let a function of floats take constants, logicals and factors of numbers."""

    def apply(*columns: Column) -> Floats:
        # Transposed, a column broadcasts against a matrix of several.
        return function(*(numbers(column).T for column in columns)).T

    return elementwise(apply)


def _truth(column: Column) -> Floats:
    """1 where the value is not zero, 0 where it is, and NaN where it is missing."""
    return np.abs(np.sign(numbers(vector(column))))


def _connective(decisive: float) -> Callable[..., Any]:
    """& or |. One side with the `decisive` value settles it, even if the other is missing."""

    def apply(left: Column, right: Column) -> Factor:
        first = _truth(left)
        second = _truth(right)
        decided = (first == decisive) | (second == decisive)
        return logical(decided == bool(decisive), ~decided & np.isnan(first + second))

    return elementwise(apply)


def _sequence(first: Any, last: Any) -> tuple[float, ...]:
    """R's first:last, which counts down if last is the smaller."""
    if not (isinstance(first, float) and isinstance(last, float)):
        raise Misuse("Inside a call, ':' is a range of numbers. For a product, use '*'.")
    steps = whole(np.floor(abs(last - first) + 1e-7), "The length of a range", 0, limits.SEQUENCE)
    return tuple((first + np.sign(last - first) * np.arange(steps + 1)).tolist())


def _power(base: Floats, exponent: Floats) -> Floats:
    """IEEE gives NaN^0 = 1^NaN = 1, which would hide a missing value."""
    if base.shape == exponent.shape and (exponent == 2).all():
        return base * base
    return np.where(np.isnan(base + 0 * np.sign(exponent)), np.nan, base**exponent)


BINARY: dict[str, Callable[..., Any]] = {
    "+": arithmetic(np.add),
    "-": arithmetic(np.subtract),
    "*": arithmetic(np.multiply),
    "/": arithmetic(np.divide),
    "^": arithmetic(_power),
    "%%": arithmetic(np.mod),
    "%/%": arithmetic(np.floor_divide),
    **{symbol: comparison(function) for symbol, function in COMPARISONS.items()},
    "&": _connective(0.0),
    "|": _connective(1.0),
    "%in%": is_in,
    ":": _sequence,
}
UNARY: dict[str, Callable[..., Any]] = {
    "+": arithmetic(np.positive),
    "-": arithmetic(np.negative),
    "!": elementwise(lambda column: logical(_truth(column) == 0, is_missing(column))),
}
