"""Splines and polynomials with R's knots and bases."""

from collections.abc import Callable
from typing import Any

import numpy as np

from calmsm import limits
from calmsm.arrays import Floats
from calmsm.formula.registry import (
    Misuse,
    State,
    builtin,
    is_column,
    learn,
    numbers,
    observed,
    switch,
    vector,
    whole,
)
from calmsm.formula.summaries import quantiles

_CELLS_AT_A_TIME = 1_000_000


def where_finite(x: Any, width: int, basis: Callable[[Floats], Floats]) -> Floats:
    """A basis of this width, made in blocks of rows, with NaN where x is not finite."""
    values = numbers(vector(x))
    whole(width, "The number of columns", 1, limits.SPLINE_COLUMNS)
    limits.check_smooth("The spline", width, len(values))
    finite, step = np.flatnonzero(np.isfinite(values)), _CELLS_AT_A_TIME // width
    matrix = np.full((len(values), width), np.nan)
    for start in range(0, len(finite), step):
        rows = finite[start : start + step]
        matrix[rows] = basis(values[rows])
    return matrix


def _knots(state: State, x: Any, df: Any, least: int, knots: Any, boundary: Any) -> Floats:
    """The boundary knots around the inner ones, of which there are `df - least` unless given."""
    if is_column(knots) or is_column(boundary):
        raise Misuse("Knots must be constants, such as c(3, 6).")
    values = observed(x)
    low, high = (values.min(), values.max()) if boundary is None else np.sort(numbers(boundary))
    if knots is None:
        count = 0 if df is None else whole(df, "df", least, limits.SPLINE_COLUMNS) - least
        inside = values[(values >= low) & (values <= high)]
        places = quantiles(inside, np.linspace(0, 1, count + 2)[1:-1]) if count else np.empty(0)
    else:
        places = np.sort(numbers(knots))
        whole(len(places) + least, "The number of columns", 1, limits.SPLINE_COLUMNS)
        if df is not None and whole(df, "df", 1) != len(places) + least:
            state["caution"] = (
                f"has the {len(places) + least} columns that its knots give, and ignores df, as "
                "in R. Leave df out, and name the argument knots."
            )
    if not (-np.inf < low < high < np.inf and ((places >= low) & (places <= high)).all()):
        raise Misuse(
            f"The knots {places.tolist()} do not lie between the boundary knots "
            f"{low:g} and {high:g}. Give other knots, or use factor() for so few values."
        )
    return np.concatenate([[low], places, [high]])


def _b_splines(knots: Floats, degree: int) -> Any:
    """An inner knot on a boundary adds a B-spline that is zero everywhere, as in R 4.2."""
    from scipy.interpolate import BSpline

    low, *inner, high = knots
    inside = [knot for knot in inner if low < knot < high]
    coefficients = np.eye(len(inside) + degree + 1, len(inner) + degree + 1, inner.count(low))
    return BSpline([low] * (degree + 1) + inside + [high] * (degree + 1), coefficients, degree)


def _off_the_boundary(state: State, knots: Floats, are_given: bool) -> Floats:
    """R 4.2's ns() stops at an inner knot on the upper boundary. Later versions move it."""
    low, inner, high = knots[0], knots[1:-1], knots[-1]
    if high not in inner:
        return knots
    if are_given or (inner == high).all():
        raise Misuse(
            f"The knots {inner.tolist()} reach the upper boundary knot, {high:g}. "
            "Give knots below it, or use factor() for so few values."
        )
    state["caution"] = (
        "has knots that coincide with its boundary, as many values are tied there. They were "
        "moved inside, as recent versions of R move them. To choose them yourself, give knots."
    )
    inner = np.where(inner == low, low + (inner[inner > low].min() - low) / 8, inner)
    inner = np.where(inner == high, high - (high - inner[inner < high].max()) / 8, inner)
    return np.concatenate([[low], inner, [high]])


@builtin("bs")
def _bs(
    state: State,
    x: Any,
    df: Any = None,
    knots: Any = None,
    degree: Any = 3,
    intercept: Any = False,
    boundary_knots: Any = None,
    *,
    include_intercept: Any = False,
) -> Floats:
    order = whole(degree, "degree", 1, limits.POLYNOMIAL_DEGREE)
    whole_basis = switch(intercept, "intercept") or switch(include_intercept, "include_intercept")
    least = order + whole_basis
    places = learn(state, lambda: _knots(state, x, df, least, knots, boundary_knots))
    splines = _b_splines(places, order)
    return where_finite(x, len(places) - 2 + least, lambda v: splines(v)[:, not whole_basis :])


@builtin("ns")
def _ns(
    state: State,
    x: Any,
    df: Any = None,
    knots: Any = None,
    intercept: Any = False,
    boundary_knots: Any = None,
) -> Floats:
    skip = int(not switch(intercept, "intercept"))

    def place() -> Floats:
        found = _knots(state, x, df, 2 - skip, knots, boundary_knots)
        return _off_the_boundary(state, found, knots is not None)

    places = learn(state, place)
    splines, ends = _b_splines(places, 3), places[[0, -1]]
    # The combinations whose second derivative vanishes at both ends.
    natural = np.linalg.qr(splines(ends, 2)[:, skip:].T, mode="complete")[0][:, 2:]

    def basis(values: Floats) -> Floats:
        inside = np.clip(values, *ends)
        slopes = splines(ends, 1)[(values > ends[1]).astype(int)]
        return (splines(inside) + (values - inside)[:, None] * slopes)[:, skip:] @ natural

    return where_finite(x, len(places) - skip, basis)


@builtin("poly")
def _poly(state: State, x: Any, degree: Any = 1, *, raw: Any = False) -> Floats:
    highest = whole(degree, "degree", 1, limits.POLYNOMIAL_DEGREE)
    if switch(raw, "raw"):
        return where_finite(x, highest, lambda v: v[:, None] ** np.arange(1, highest + 1))
    steps = learn(state, lambda: _recurrence(observed(x), highest))

    def basis(values: Floats) -> Floats:
        columns = [np.zeros_like(values), np.full_like(values, steps[0][1])]
        for centre, back, norm in steps[1:]:
            columns.append(((values - centre) * columns[-1] - back * columns[-2]) / norm)
        return np.column_stack(columns[2:])

    return where_finite(x, highest, basis)


def _recurrence(values: Floats, degree: int) -> list[tuple[float, ...]]:
    """The three-term recurrence of the polynomials that are orthonormal over `values`."""
    if len(np.unique(values)) <= degree:
        raise Misuse("degree must be less than the number of distinct values.")
    before, current, back = 0 * values, np.full_like(values, len(values) ** -0.5), 0.0
    steps: list[tuple[float, ...]] = [(0.0, current[0])]
    for _ in range(degree):
        centre = float(values @ current**2)
        following = (values - centre) * current - back * before
        norm = float(np.linalg.norm(following))
        steps.append((centre, back, norm))
        before, current, back = current, following / norm, norm
    return steps
