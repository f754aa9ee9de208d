"""Splines and polynomials with R's knots and bases, and patsy's cubic regression splines."""

from collections.abc import Callable
from typing import Any

import numpy as np

from calmsm import limits
from calmsm.arrays import Floats
from calmsm.formula.functions import learn, observed
from calmsm.formula.registry import (
    Misuse,
    State,
    builtin,
    is_column,
    numbers,
    switch,
    vector,
    whole,
)

_MOST_DEGREE = 25


def _where_finite(x: Any, width: int, basis: Callable[[Floats], Floats]) -> Floats:
    values = numbers(vector(x))
    limits.check_size("The spline", width, len(values))
    finite = np.isfinite(values)
    inside = basis(values[finite] if finite.any() else np.zeros(1))
    matrix = np.full((len(values), inside.shape[1]), np.nan)
    matrix[finite] = inside
    return matrix


def _knots(x: Any, inner: int, knots: Any, boundary: Any, degree: int) -> Floats:
    """All knots, the boundary ones repeated; `inner` at quantiles unless they are given."""
    if is_column(knots) or is_column(boundary):
        raise Misuse("Knots must be constants, such as c(3, 6).")
    values = observed(x)
    low, high = (values.min(), values.max()) if boundary is None else np.sort(numbers(boundary))
    if knots is None:
        inside = values[(values >= low) & (values <= high)]
        places = np.quantile(inside, np.linspace(0, 1, inner + 2)[1:-1])
    else:
        places = np.sort(numbers(knots))
    if not (-np.inf < low < high < np.inf and ((places > low) & (places < high)).all()):
        raise Misuse(
            f"The knots {places.tolist()} do not lie strictly between the boundary knots "
            f"{low:g} and {high:g}. Lower df, give knots, or use factor() for so few values."
        )
    return np.concatenate([[low] * (degree + 1), places, [high] * (degree + 1)])


def _b_splines(knots: Floats, degree: int) -> Any:
    from scipy.interpolate import BSpline

    return BSpline(knots, np.eye(len(knots) - degree - 1), degree)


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
    order = whole(degree, "degree", 1, _MOST_DEGREE)
    whole_basis = switch(intercept, "intercept") or switch(include_intercept, "include_intercept")
    least = order + whole_basis
    inner = 0 if df is None else whole(df, "df", least) - least
    places = learn(state, lambda: _knots(x, inner, knots, boundary_knots, order))
    return _where_finite(x, len(places) - order, _b_splines(places, order))[:, not whole_basis :]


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
    inner = 0 if df is None else whole(df, "df", 2 - skip) - (2 - skip)
    places = learn(state, lambda: _knots(x, inner, knots, boundary_knots, 3))
    splines, ends = _b_splines(places, 3), places[[0, -1]]
    # The combinations whose second derivative vanishes at both ends.
    natural = np.linalg.qr(splines(ends, 2)[:, skip:].T, mode="complete")[0][:, 2:]

    def basis(values: Floats) -> Floats:
        inside = np.clip(values, *ends)
        slopes = splines(ends, 1)[(values > ends[1]).astype(int)]
        return (splines(inside) + (values - inside)[:, None] * slopes)[:, skip:] @ natural

    return _where_finite(x, len(places) - 4, basis)


@builtin("poly")
def _poly(state: State, x: Any, degree: Any = 1, *, raw: Any = False) -> Floats:
    highest = whole(degree, "degree", 1, _MOST_DEGREE)
    if switch(raw, "raw"):
        return _where_finite(x, highest, lambda v: v[:, None] ** np.arange(1, highest + 1))
    steps = learn(state, lambda: _recurrence(observed(x), highest))

    def basis(values: Floats) -> Floats:
        columns = [np.zeros_like(values), np.full_like(values, steps[0][1])]
        for centre, back, norm in steps[1:]:
            columns.append(((values - centre) * columns[-1] - back * columns[-2]) / norm)
        return np.column_stack(columns[2:])

    return _where_finite(x, highest, basis)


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


def _from_patsy(state: State, name: str, columns: list[Floats], options: dict[str, Any]) -> Floats:
    from patsy import mgcv_cubic_splines

    finite = np.isfinite(np.column_stack(columns)).all(axis=1)
    inside = [column[finite] for column in columns]

    def memorize() -> Any:
        transform = getattr(mgcv_cubic_splines, name)()
        transform.memorize_chunk(*inside, **options)
        transform.memorize_finish()
        return transform

    basis = np.asarray(learn(state, memorize).transform(*inside, **options))
    matrix = np.full((len(finite), basis.shape[1]), np.nan)
    matrix[finite] = basis
    return matrix


def _register_cubic(name: str) -> None:
    @builtin(name)
    def cubic(
        state: State,
        x: Any,
        df: Any = None,
        knots: Any = None,
        lower_bound: Any = None,
        upper_bound: Any = None,
        constraints: Any = None,
    ) -> Floats:
        options = {
            "df": None if df is None else whole(df, "df", 1),
            "knots": knots,
            "lower_bound": lower_bound,
            "upper_bound": upper_bound,
            "constraints": constraints,
        }
        return _from_patsy(state, name.upper(), [numbers(vector(x))], options)


_register_cubic("cr")
_register_cubic("cc")


@builtin("te")
def _tensor(state: State, *bases: Any, constraints: Any = None) -> Floats:
    matrices = [numbers(basis).reshape(len(basis), -1) for basis in bases]
    width = int(np.prod([float(matrix.shape[1]) for matrix in matrices]))
    limits.check_size("te()", width, len(matrices[0]))
    return _from_patsy(state, "TE", matrices, {"constraints": constraints})
