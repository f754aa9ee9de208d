"""Sorting numbers into intervals: cut() and findInterval()."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np

from calmsm import limits
from calmsm.arrays import Floats, Ints
from calmsm.formula import rounding
from calmsm.formula.factors import relabel
from calmsm.formula.registry import (
    Misuse,
    State,
    as_tuple,
    builtin,
    is_column,
    learn,
    numbers,
    observed,
    switch,
    vector,
    whole,
)
from calmsm.panel.values import Factor


@builtin("cut")
def _cut(
    state: State,
    x: Any,
    breaks: Any,
    labels: Any = None,
    include_lowest: Any = False,
    right: Any = True,
    dig_lab: Any = 3,
    ordered_result: Any = False,
) -> Any:
    # The intervals can be compared either way, and order gives no factor other contrasts.
    switch(ordered_result, "ordered_result")
    closed_right, closed_end = switch(right, "right"), switch(include_lowest, "include.lowest")
    edges, end = learn(state, lambda: _edges(x, breaks)), 0 if closed_right else -1

    def locate(values: Floats) -> Ints:
        codes = np.searchsorted(edges, values, side="left" if closed_right else "right") - 1
        codes[codes >= len(edges) - 1] = -1
        codes[closed_end & (values == edges[end])] = end % (len(edges) - 1)
        return codes

    codes = _located(state, x, edges if len(as_tuple(breaks)) > 1 else edges[:0], locate)
    if labels is False:
        return np.where(codes < 0, np.nan, codes + 1.0)
    for digits in range(whole(dig_lab, "dig.lab", 1, 17), 18):
        texts = [f"{edge + 0:.{digits}g}".replace("inf", "Inf") for edge in edges]
        if len(set(texts)) == len(texts):
            break
    names = [f"({a},{b}]" if closed_right else f"[{a},{b})" for a, b in pairwise(texts)]
    if closed_end:
        names[end] = f"[{names[end][1:-1]}]"
    factor = Factor(codes, tuple(names), ordered=True)
    return factor if labels is None else relabel(factor, labels)


def _located(state: State, x: Any, marks: Floats, locate: Callable[[Floats], Ints]) -> Ints:
    values = numbers(vector(x))
    codes = locate(values)
    state["decided_by_rounding"] = codes != locate(rounding.snapped(values, marks))
    return codes


def _edges(x: Any, breaks: Any) -> Floats:
    if is_column(breaks):
        raise Misuse("breaks must be constants, such as c(0, 40, 65).")
    if len(as_tuple(breaks)) == 1:
        values = observed(x)
        low, high = values.min(), values.max()
        bins = whole(as_tuple(breaks)[0], "breaks", 2, limits.FACTOR_LEVELS)
        margin = (high - low or abs(low) or 1) / 1000
        edges = np.linspace(
            *((low, high) if low < high else (low - margin, high + margin)), bins + 1
        )
        edges[[0, -1]] = low - margin, high + margin
    else:
        whole(len(breaks), "The number of breaks", 2, limits.SEQUENCE + 1)
        edges = np.sort(numbers(breaks))
    if not (edges[1:] > edges[:-1]).all():
        raise Misuse("The breaks must be distinct numbers. Tied quantiles need unique().")
    return edges


@builtin("findInterval", yields=True)
def _find_interval(
    state: State,
    x: Any,
    vec: Any,
    rightmost_closed: Any = False,
    all_inside: Any = False,
    left_open: Any = False,
) -> Any:
    edges = numbers(vec)
    if is_column(vec) or np.isnan(edges).any() or (edges[1:] < edges[:-1]).any():
        raise Misuse("vec must be constants in ascending order, such as c(40, 65).")
    is_open, inside = switch(left_open, "left.open"), switch(all_inside, "all.inside")
    closed_end = switch(rightmost_closed, "rightmost.closed")

    def locate(values: Floats) -> Ints:
        places = np.searchsorted(edges, values, side="left" if is_open else "right")
        places[closed_end & (values == edges[0 if is_open else -1])] += 1 if is_open else -1
        return places.clip(1, len(edges) - 1) if inside else places

    if inside and len(edges) < 2:
        raise Misuse("all.inside needs two numbers or more in vec.")
    found = np.where(np.isnan(numbers(x)), np.nan, _located(state, x, edges, locate))
    return found if is_column(x) else as_tuple(found)
