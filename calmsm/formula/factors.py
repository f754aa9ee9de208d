"""Functions that make factors."""

import math
from dataclasses import replace
from itertools import pairwise, product
from typing import Any

import numpy as np

from calmsm import limits
from calmsm.formula.functions import learn, observed
from calmsm.formula.registry import (
    Misuse,
    State,
    as_levels,
    as_tuple,
    builtin,
    is_column,
    numbers,
    switch,
    vector,
    whole,
)
from calmsm.messages import listing
from calmsm.panel.values import Factor, as_factor, level_text, sorted_levels


def _match(factor: Factor, wanted: Any) -> list[Any]:
    """The user's constants, spelled as the factor's own levels."""
    if is_column(wanted):
        raise Misuse("Levels must be constants, such as c('a', 'b').")
    cells, known = as_tuple(wanted), set(factor.levels)
    return [cell if cell in known else read for cell, read in zip(cells, as_levels(cells))]


@builtin("factor")
def _factor(
    state: State, x: Any, levels: Any = None, labels: Any = None, ordered: Any = False
) -> Factor:
    factor = as_factor(vector(x))
    used = factor.used_levels()
    if levels is None:
        # Remembered, so that labels and as.numeric() mean the same on new data.
        chosen = list(dict.fromkeys([*learn(state, lambda: used), *used]))
    else:
        chosen = _match(factor, levels)
        if left_out := [level for level in used if level not in chosen]:
            raise Misuse(f"levels leaves out {listing(left_out)}, which the data have.")
        if len(set(chosen)) < len(chosen):
            raise Misuse("levels repeats a value.")
    in_order = switch(ordered, "ordered") or factor.ordered or levels is not None
    factor = replace(factor.with_levels(chosen), is_text=False, ordered=in_order)
    return factor if labels is None else _relabel(factor, labels)


def _relabel(factor: Factor, labels: Any) -> Factor:
    names = as_tuple(labels)
    if len(names) != len(factor.levels):
        raise Misuse(f"There are {len(names)} labels for the levels {listing(factor.levels)}.")
    return replace(factor, levels=names).with_levels(tuple(dict.fromkeys(names)))


@builtin("as.factor")
def _as_factor(state: State, x: Any) -> Factor:
    if isinstance(x, Factor) and not (x.is_text or x.is_logical):
        return x
    return _factor(state, x)


@builtin("droplevels")
def _droplevels(x: Any) -> Any:
    """Every model drops its unused levels anyway."""
    return x


@builtin("ordered", "as.ordered")
def _ordered(state: State, x: Any, levels: Any = None, labels: Any = None) -> Factor:
    return _factor(state, x, levels, labels, ordered=True)


@builtin("C")
def _coded(state: State, x: Any, contrasts: Any = None, levels: Any = None) -> Factor:
    return replace(_factor(state, x, levels), contrasts=contrasts)


@builtin("as.character")
def _as_character(x: Any) -> Factor:
    factor = as_factor(vector(x))
    return replace(factor.with_levels(sorted_levels(factor.levels)), is_text=True, ordered=False)


@builtin("relevel")
def _relevel(state: State, x: Any, ref: Any) -> Factor:
    factor = as_factor(vector(x))

    def find() -> Any:
        if not isinstance(ref, float):
            return _match(factor, ref)[0]
        # R reads a number as a position, which users of numeric levels often do not mean.
        at_position = (
            factor.levels[int(ref) - 1] if ref in range(1, len(factor.levels) + 1) else ref
        )
        if ref in factor.levels and at_position != ref:
            raise Misuse(
                f"In R, ref = {ref:g} is a position and means level {level_text(at_position)}. "
                f"Quote the level that you want, as in ref = '{ref:g}'."
            )
        return at_position

    if "learned" not in state and find() not in factor.levels:
        raise Misuse(f"{ref!r} is not one of the levels {listing(factor.levels)}.")
    levels = tuple(dict.fromkeys([learn(state, find), *factor.levels]))
    return replace(factor.with_levels(levels), is_text=False, ordered=False)


@builtin("cut")
def _cut(
    state: State,
    x: Any,
    breaks: Any,
    labels: Any = None,
    include_lowest: Any = False,
    right: Any = True,
    dig_lab: Any = 3,
) -> Any:
    values, closed_right = numbers(vector(x)), switch(right, "right")
    edges = learn(state, lambda: _edges(x, breaks))
    codes = np.searchsorted(edges, values, side="left" if closed_right else "right") - 1
    codes[codes >= len(edges) - 1] = -1
    for digits in range(whole(dig_lab, "dig.lab", 1, 17), 18):
        texts = [f"{edge + 0:.{digits}g}".replace("inf", "Inf") for edge in edges]
        if len(set(texts)) == len(texts):
            break
    names = [f"({a},{b}]" if closed_right else f"[{a},{b})" for a, b in pairwise(texts)]
    if switch(include_lowest, "include.lowest"):
        end = 0 if closed_right else -1
        codes[values == edges[end]] = end % len(names)
        names[end] = f"[{names[end][1:-1]}]"
    if labels is False:
        return np.where(codes < 0, np.nan, codes + 1.0)
    factor = Factor(codes, tuple(names), ordered=True)
    return factor if labels is None else _relabel(factor, labels)


def _edges(x: Any, breaks: Any) -> Any:
    if is_column(breaks):
        raise Misuse("breaks must be constants, such as c(0, 40, 65).")
    if len(as_tuple(breaks)) == 1:
        values = observed(x)
        bins = whole(as_tuple(breaks)[0], "breaks", 2, limits.FACTOR_LEVELS)
        edges = np.linspace(values.min(), values.max(), bins + 1)
        edges[[0, -1]] += np.array([-1, 1]) * np.ptp(values) / 1000
    else:
        edges = np.sort(numbers(breaks))
    if len(edges) < 2 or not (edges[1:] > edges[:-1]).all():
        raise Misuse("The breaks must be distinct numbers.")
    return edges


@builtin("interaction")
def _interaction(*columns: Any, sep: Any = ".", drop: Any = False) -> Factor:
    factors = [as_factor(vector(column)) for column in columns]
    sizes = [len(factor.levels) for factor in factors]
    if math.prod(sizes) > limits.FACTOR_LEVELS:
        raise limits.LimitError(
            f"interaction() would have {math.prod(sizes):,} levels; the limit is "
            f"{limits.FACTOR_LEVELS:,}. Cross fewer or coarser factors."
        )
    codes = np.array([factor.codes for factor in factors])
    joined = np.ravel_multi_index(tuple(np.maximum(codes, 0)), sizes, order="F")
    cells = product(*(factor.levels for factor in reversed(factors)))
    names = tuple(sep.join(map(level_text, reversed(cell))) for cell in cells)
    if len(set(names)) < len(names):
        raise Misuse("Two combinations would share a label. Pass another sep, such as sep = ':'.")
    factor = Factor(np.where((codes < 0).any(axis=0), -1, joined), names)
    return factor.with_levels(factor.used_levels()) if switch(drop, "drop") else factor


@builtin("strata")
def _strata(*columns: Any) -> Factor:
    """The factor that strata() is in an interaction. Its first column varies slowest."""
    factors = [as_factor(vector(column)) for column in columns]
    codes = np.array([factor.codes for factor in factors])
    known = (codes >= 0).all(axis=0)
    cells, found = np.unique(codes[:, known], axis=1, return_inverse=True)
    names = [
        ", ".join(level_text(factor.levels[code]) for factor, code in zip(factors, cell))
        for cell in cells.T
    ]
    joined = np.full(codes.shape[1], -1)
    joined[known] = found.ravel()
    return Factor(joined, tuple(names))
