"""R's operators. Arithmetic is in floats, and logic has three values: a missing one stays so."""

from collections.abc import Callable
from typing import Any

import numpy as np

from calmsm import limits
from calmsm.arrays import Floats
from calmsm.formula.comparisons import COMPARISONS, comparison, is_in
from calmsm.formula.registry import (
    Misuse,
    elementwise,
    numbers,
    vector,
    whole,
)
from calmsm.panel.values import (
    Column,
    Factor,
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


def _sequence(first: Any, last: Any) -> tuple[float, ...]:
    if not (isinstance(first, float) and isinstance(last, float)):
        raise Misuse("Inside a call, ':' is a range of numbers. For a product, use '*'.")
    steps = whole(np.floor(abs(last - first) + 1e-7), "The length of a range", 0, limits.SEQUENCE)
    return tuple((first + np.sign(last - first) * np.arange(steps + 1)).tolist())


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
