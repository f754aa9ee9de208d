"""Functions that change, test or join labels. They work on a column's distinct values."""

import math
from collections.abc import Callable
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from calmsm import limits
from calmsm.arrays import Ints
from calmsm.formula.registry import (
    Misuse,
    as_column,
    as_tuple,
    builtin,
    elementwise,
    is_column,
    switch,
    text,
    vector,
    whole,
)
from calmsm.panel.values import (
    Column,
    Factor,
    Level,
    as_factor,
    collation_key,
    level_text,
    logical,
    sorted_levels,
)


def r_text(level: Level) -> str:
    """A level as R prints it, with TRUE and FALSE in capitals."""
    return str(level).upper() if isinstance(level, bool) else level_text(level)


def labelled(codes: Ints, names: list[str]) -> Factor:
    """A column of text, from codes into names that may repeat."""
    return Factor(codes, tuple(names), is_text=True).with_levels(sorted_levels(names))


def _few_labels(x: Any) -> Factor:
    """As a factor, refusing more distinct values than can be labelled one by one."""
    factor = as_factor(vector(x))
    if len(factor.levels) > limits.LABELS:
        raise Misuse(
            f"This has {len(factor.levels):,} distinct values; the limit is {limits.LABELS:,}."
        )
    return factor


@builtin("as.character")
@elementwise
def _as_character(x: Column) -> Factor:
    """The levels keep their values, but sort as text does: 10 comes before 2."""
    factor = _few_labels(x)
    levels = sorted(factor.used_levels(), key=lambda level: collation_key(r_text(level)))
    return Factor(factor.with_levels(levels).codes, tuple(levels), is_text=True)


def _by_label(x: Any, read: Callable[[str], Any], build: Callable[..., Factor] = labelled) -> Any:
    """`build` makes a column from the codes and what `read` gives for each label."""

    def apply(column: Column) -> Factor:
        factor = _few_labels(column)
        if not all(isinstance(level, str) for level in factor.levels):
            raise Misuse(
                "Expected text, but this holds numbers, or text that is read as numbers or dates, "
                "whose spelling is not kept. Make the column before the fit."
            )
        return build(factor.codes, [read(str(level)) for level in factor.levels])

    return elementwise(apply)(x)


def _flagged(codes: Ints, holds: list[bool]) -> Factor:
    """A logical column, from codes into each label's answer."""
    return logical(np.append(holds, False)[codes], codes < 0)


@builtin("tolower", overridable=True)
def _tolower(x: Any) -> Any:
    return _by_label(x, str.lower)


@builtin("toupper", overridable=True)
def _toupper(x: Any) -> Any:
    return _by_label(x, str.upper)


@builtin("substr", overridable=True)
def _substr(x: Any, start: Any, stop: Any) -> Any:
    """Characters count from 1, and `stop` is included."""
    first = whole(start, "start", 0)
    last = whole(stop, "stop", 0, 1_000_000)
    return _by_label(x, lambda name: name[max(first - 1, 0) : last])


@builtin("startsWith", overridable=True)
def _starts_with(x: Any, prefix: Any) -> Any:
    return _by_label(x, lambda name: name.startswith(text(prefix, "prefix")), _flagged)


@builtin("endsWith", overridable=True)
def _ends_with(x: Any, suffix: Any) -> Any:
    return _by_label(x, lambda name: name.endswith(text(suffix, "suffix")), _flagged)


def _factors(columns: tuple[Any, ...]) -> list[Factor]:
    """Each argument as a factor, with constants repeated to the length of the columns."""
    lengths = [len(column) for column in columns if is_column(column)]
    return [as_factor(vector(as_column(column, *lengths[:1]))) for column in columns]


def _check_count(name: str, count: int) -> None:
    if count > limits.LABELS:
        raise limits.LimitError(
            f"{name}() would have {count:,} combinations; the limit is {limits.LABELS:,}. "
            "Cross fewer or coarser factors."
        )


def _combinations(name: str, factors: list[Factor]) -> tuple[Ints, list[tuple[Level, ...]]]:
    """Those that occur, the first factor varying slowest, and each row's place among them."""
    known = np.logical_and.reduce([factor.codes >= 0 for factor in factors])
    codes = np.zeros(known.sum(), dtype=np.int64)
    for factor in factors:
        codes, found = pd.factorize(codes * len(factor.levels) + factor.codes[known], sort=True)
        _check_count(name, len(found))
    example = np.empty(len(found), dtype=int)
    places = np.full(len(known), -1)
    example[codes] = np.flatnonzero(known)
    places[known] = codes
    return places, list(zip(*([f.levels[code] for code in f.codes[example]] for f in factors)))


def _named(codes: Ints, cells: list[tuple[Level, ...]], sep: str) -> Factor:
    """A factor with a label for each combination, which must tell them apart."""
    names = tuple(sep.join(map(level_text, cell)) for cell in cells)
    if len(set(names)) < len(names):
        raise Misuse("Two combinations would share a label. Pass another sep, such as sep = ':'.")
    return Factor(codes, names)


@builtin("interaction")
def _interaction(
    *columns: Any, sep: Any = ".", drop: Any = False, lex_order: Any = False
) -> Factor:
    """The first factor varies fastest, unless lex.order. `drop` leaves out empty combinations."""
    direction = 1 if switch(lex_order, "lex.order") else -1
    factors = _factors(columns)[::direction]
    if switch(drop, "drop"):
        codes, cells = _combinations("interaction", factors)
    else:
        sizes = [len(factor.levels) for factor in factors]
        _check_count("interaction", math.prod(sizes))
        each = np.array([factor.codes for factor in factors])
        joined = np.ravel_multi_index(tuple(np.maximum(each, 0)), sizes)
        codes = np.where((each < 0).any(axis=0), -1, joined)
        cells = list(product(*(factor.levels for factor in factors)))
    return _named(codes, [cell[::direction] for cell in cells], text(sep, "sep"))


@builtin("strata")
def _strata(*columns: Any) -> Factor:
    """The factor that strata() is in an interaction."""
    return _named(*_combinations("strata", _factors(columns)), ", ")


@builtin("paste", overridable=True)
def _paste(*columns: Any, sep: Any = " ") -> Any:
    """Unlike in R, a missing value stays missing, and does not become the text "NA"."""
    if not any(map(is_column, columns)):
        lengths = [len(column) for column in columns if isinstance(column, tuple)]
        pasted = _paste(*(as_column(v, max(lengths, default=1)) for v in columns or [""]), sep=sep)
        names = as_tuple(pasted)
        return names if len(names) > 1 else names[0]
    codes, cells = _combinations("paste", _factors(columns))
    return labelled(codes, [text(sep, "sep").join(map(r_text, cell)) for cell in cells])


@builtin("paste0", overridable=True)
def _paste0(*columns: Any) -> Any:
    return _paste(*columns, sep="")
