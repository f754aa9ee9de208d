"""Functions that make short vectors of constants, such as breaks and knots."""

from typing import Any

import numpy as np

from calmsm import limits
from calmsm.formula.operators import BINARY
from calmsm.formula.registry import (
    Misuse,
    State,
    as_tuple,
    builtin,
    is_column,
    learn,
    number,
    switch,
    vector,
    whole,
)
from calmsm.panel.values import Factor, as_factor, sorted_levels


def _checked(length: int) -> None:
    if length > limits.CONSTANTS:
        raise Misuse(f"This has {length:,} constants; the limit is {limits.CONSTANTS:,}.")


@builtin("c")
def _combine(*values: Any) -> Any:
    given = [value for value in values if value is not None]
    if len(given) == 1 and isinstance(given[0], np.ndarray):
        return vector(given[0])
    if any(map(is_column, given)):
        raise Misuse("c() takes constants, not columns.")
    _checked(sum(len(as_tuple(value)) for value in given))
    return tuple(cell for value in given for cell in as_tuple(value))


@builtin("seq")
def _seq(from_: Any = None, to: Any = None, by: Any = None, length_out: Any = None) -> Any:
    first = 1.0 if from_ is None else number(from_, "from")
    step = 1.0 if by is None else number(by, "by")
    if length_out is None:
        if to is None and by is None:
            return BINARY[":"](1.0, first)
        last = 1.0 if to is None else number(to, "to")
        if by is None or first == last:
            return BINARY[":"](first, last)
        span = np.floor(np.float64(last - first) / step + 1e-10)
        steps = whole(span, "The number of steps", 0, limits.SEQUENCE)
        return as_tuple(
            np.clip(first + step * np.arange(steps + 1), min(first, last), max(first, last))
        )
    places = np.arange(whole(length_out, "length.out", 1, limits.SEQUENCE))
    if to is None:
        return as_tuple(first + step * places)
    if from_ is None:
        return as_tuple(number(to, "to") - step * places[::-1])
    if by is not None:
        raise Misuse("Give three of from, to, by and length.out, not all four.")
    return as_tuple(np.linspace(first, number(to, "to"), len(places)))


@builtin("seq_len", yields=True)
def _seq_len(length_out: Any) -> Any:
    return _seq(length_out=length_out)


@builtin("rep", yields=True)
def _rep(x: Any, times: Any = 1, *, each: Any = 1) -> Any:
    cells = _constants(x, "rep")
    rounds, copies = (whole(v, name, 1) for v, name in ((times, "times"), (each, "each")))
    whole(len(cells) * rounds * copies, "The length", 1, limits.SEQUENCE)
    return tuple(cell for cell in cells for _ in range(copies)) * rounds


@builtin("rev", yields=True)
def _rev(x: Any) -> Any:
    return _constants(x, "rev")[::-1]


@builtin("sort", yields=True)
def _sort(x: Any, decreasing: Any = False) -> Any:
    cells = [cell for cell in _constants(x, "sort") if cell == cell]
    rank = {level: place for place, level in enumerate(sorted_levels(cells))}
    return tuple(sorted(cells, key=rank.__getitem__, reverse=switch(decreasing, "decreasing")))


@builtin("unique", yields=True)
def _unique(x: Any) -> Any:
    return tuple(dict.fromkeys(_constants(x, "unique")))


def _constants(x: Any, name: str) -> tuple[Any, ...]:
    if is_column(x):
        raise Misuse(f"{name}() takes constants: on a column it would run across patients.")
    return as_tuple(x)


@builtin("levels", yields=True)
def _levels(state: State, x: Any) -> Any:
    if not isinstance(x, Factor) or x.is_text:
        raise Misuse("This is not a factor, so it has no levels. Write levels(factor(x)).")
    return learn(state, lambda: as_factor(x).levels)


@builtin("nlevels", yields=True)
def _nlevels(state: State, x: Any) -> float:
    return float(len(_levels(state, x)))
