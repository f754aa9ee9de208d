"""The splines that patsy takes from R's mgcv: cr(), cc() and their tensor product te()."""

from typing import Any

import numpy as np

from calmsm import limits
from calmsm.arrays import Floats
from calmsm.formula.registry import CallMemory, as_tuple, builtin, learn, numbers, vector, whole


def _from_patsy(
    state: CallMemory, name: str, columns: list[Floats], options: dict[str, Any]
) -> Floats:
    """The basis of patsy's transform `name`, learned and evaluated on the finite rows."""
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
    """cr() or cc(): patsy's natural or cyclic cubic regression spline."""

    @builtin(name)
    def cubic(
        state: CallMemory,
        x: Any,
        df: Any = None,
        knots: Any = None,
        lower_bound: Any = None,
        upper_bound: Any = None,
        constraints: Any = None,
    ) -> Floats:
        df = None if df is None else whole(df, "df", 1, limits.SPLINE_COLUMNS)
        bounds = {"lower_bound": lower_bound, "upper_bound": upper_bound}
        options = {"df": df, "knots": knots, "constraints": constraints, **bounds}
        values = numbers(vector(x))
        width = df or len(as_tuple(knots))
        whole(width, "The number of knots", 1, limits.SPLINE_COLUMNS)
        limits.check_smooth("The spline", width, len(values))
        return _from_patsy(state, name.upper(), [values], options)


_register_cubic("cr")
_register_cubic("cc")


@builtin("te")
def _tensor(state: CallMemory, *bases: Any, constraints: Any = None) -> Floats:
    """The tensor product of bases: each product of one column from each."""
    matrices = [numbers(basis).reshape(len(basis), -1) for basis in bases]
    width = int(np.prod([float(matrix.shape[1]) for matrix in matrices]))
    limits.check_smooth("te()", width, len(matrices[0]))
    return _from_patsy(state, "TE", matrices, {"constraints": constraints})
