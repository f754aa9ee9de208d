"""Harrell's restricted cubic splines, linear splines and powers, as in rms and Hmisc.

The bases and the default knots are those of Regression Modeling Strategies, section 2.4.
"""

from typing import Any

import numpy as np

from calmsm import limits
from calmsm.arrays import Floats
from calmsm.formula.registry import (
    Misuse,
    State,
    as_tuple,
    builtin,
    is_column,
    learn,
    number,
    numbers,
    observed,
    switch,
    vector,
    whole,
)
from calmsm.formula.splines import where_finite
from calmsm.formula.summaries import quantiles


def _given_knots(knots: Any) -> Floats:
    if is_column(knots) or not np.isfinite(numbers(knots)).all():
        raise Misuse("Knots must be finite constants, such as c(40, 55, 70).")
    return numbers(knots)


def _default_knots(state: State, values: Floats, count: int, tied: float) -> Floats:
    if len(values) < 6:
        raise Misuse("Knots cannot be placed among fewer than 6 values. Give them.")
    distinct, repeats = np.unique(values, return_counts=True)
    if len(distinct) - 2 <= count:
        if len(distinct) - 2 < count:
            state["caution"] = (
                f"has {len(distinct) - 2} knots and not {count}, as in R: the column has only "
                f"{len(distinct)} distinct values. Ask for fewer knots, or use factor()."
            )
        return distinct[1:-1]
    tail = 0.1 if count == 3 else 0.05 if count <= 6 else 0.025
    # An extreme value that many rows share, such as a dose of 0, gets a knot just inside it.
    is_common = (repeats / len(values) >= tied) & (0 < tied < 1)
    at_low, at_high = is_common[[0, -1]] & ~is_common[1:-1].any()
    pinned = [distinct[1]] * int(at_low) + [distinct[-2]] * int(at_high)
    rest = values[~(at_low & (values <= distinct[1])) & ~(at_high & (values >= distinct[-2]))]
    rest, free = np.sort(rest), count - len(pinned)
    if free == 1:
        return np.array([*pinned, np.median(rest)])
    places = quantiles(rest, np.linspace(0.5 if free == 2 else tail, 1 - tail, free))
    if len(set(places)) < min(free, 3):
        raise Misuse("So many values are tied that the default knots coincide. Give the knots.")
    # In a small sample the outer knots are the fifth value from each end.
    if len(rest) < 100 and not at_low:
        places[0] = rest[4]
    if len(rest) < 100 and not at_high:
        places[-1] = rest[-5]
    return np.array([*pinned, *places])


@builtin("rcspline.eval", yields=True)
def _rcspline(
    state: State,
    x: Any,
    knots: Any = None,
    nk: Any = None,
    inclx: Any = False,
    knots_only: Any = False,
    type: Any = "ordinary",
    norm: Any = 2,
    rpm: Any = None,
    pc: Any = False,
    fractied: Any = 0.05,
) -> Any:
    if type != "ordinary" or switch(pc, "pc"):
        raise Misuse("Only type = 'ordinary' and pc = FALSE are supported.")

    def place() -> Floats:
        if knots is None:
            count = 5 if nk is None else whole(nk, "nk", 3, limits.SPLINE_COLUMNS)
            return _default_knots(state, observed(x), count, number(fractied, "fractied"))
        if nk not in (None, len(as_tuple(knots))):
            state["caution"] = "takes its knots as given and ignores nk, as in R. Leave nk out."
        return _given_knots(knots)

    places = np.unique(learn(state, place))
    if len(places) < 3:
        raise Misuse("This needs 3 distinct knots or more. For so few values, use factor().")
    if switch(knots_only, "knots.only"):
        return as_tuple(places)
    *_, before, last = places
    unit = (1, last - before, (last - places[0]) ** (2 / 3))[whole(norm, "norm", 0, 2)]
    linear = switch(inclx, "inclx")

    def basis(values: Floats) -> Floats:
        cubes = np.maximum((values[:, None] - places) / unit, 0) ** 3
        # The last two cubes cancel each other one's curvature beyond the last knot.
        share = (last - places[:-2]) / (last - before)
        curved = cubes[:, :-2] - share * cubes[:, -2:-1] + (share - 1) * cubes[:, -1:]
        return np.column_stack([values, curved]) if linear else curved

    if rpm is not None:
        x = np.where(np.isnan(numbers(x)), number(rpm, "rpm"), numbers(x))
    return where_finite(x, len(places) - 2 + linear, basis)


@builtin("rcs", yields=True)
def _rcs(state: State, x: Any, parms: Any = 5.0) -> Any:
    """`parms` is the number of knots, or the knots."""
    if is_column(parms) or len(as_tuple(parms)) > 1:
        return _rcspline(state, x, knots=parms, inclx=True)
    (count,) = as_tuple(parms)
    return numbers(vector(x)) if count == 0 else _rcspline(state, x, nk=count, inclx=True)


@builtin("lsp", yields=True)
def _linear_spline(x: Any, parms: Any) -> Floats:
    places = _given_knots(parms)
    return where_finite(
        x, len(places) + 1, lambda v: np.column_stack([v, np.maximum(v[:, None] - places, 0)])
    )


@builtin("pol", yields=True)
def _powers(x: Any, parms: Any = 2) -> Floats:
    degree = whole(parms, "The degree", 2, limits.POLYNOMIAL_DEGREE)
    return where_finite(x, degree, lambda values: values[:, None] ** np.arange(1, degree + 1))
