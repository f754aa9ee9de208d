"""R's mathematical, conditional and summary functions."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
from scipy import special

from calmsm.arrays import Floats
from calmsm.formula.operators import BINARY, arithmetic
from calmsm.formula.registry import (
    Misuse,
    State,
    as_column,
    as_tuple,
    builtin,
    elementwise,
    is_column,
    numbers,
    switch,
    vector,
    whole,
)
from calmsm.panel.columns import days, read_level
from calmsm.panel.values import Column, Factor, is_missing, logical, select, take

_MATHS: dict[str, Callable[[Floats], Floats]] = {
    **{
        name: getattr(np, name)
        for name in (
            *("abs", "sign", "sqrt", "exp", "expm1", "exp2", "log2", "log10", "log1p"),
            *("floor", "trunc", "sin", "cos", "tan", "sinh", "cosh", "tanh"),
        )
    },
    **{f"a{name}": getattr(np, f"arc{name}") for name in ("sin", "cos", "tan", "sinh", "tanh")},
    "ceiling": np.ceil,
    "exp10": special.exp10,
    "gamma": special.gamma,
    "lgamma": special.gammaln,
    "plogis": special.expit,
    "qlogis": special.logit,
    "pnorm": special.ndtr,
    "qnorm": special.ndtri,
}
_SUMMARIES: dict[str, Callable[[Floats], Any]] = {
    "mean": np.mean,
    "median": np.median,
    "sum": np.sum,
    "sd": lambda x: np.std(x, ddof=1) if len(x) > 1 else np.nan,
    "var": lambda x: np.var(x, ddof=1) if len(x) > 1 else np.nan,
    "IQR": lambda x: np.ptp(np.quantile(x, [0.25, 0.75])),
}


def observed(x: Any) -> Floats:
    """The values from which knots, scales and summaries are learned."""
    values = numbers(vector(x))
    values = values[np.isfinite(values)]
    if not len(values):
        raise Misuse("This has no finite values to learn from.")
    return values


def learn(state: State, compute: Callable[[], Any]) -> Any:
    if "learned" not in state:
        state["learned"] = compute()
    return state["learned"]


def _register_maths(name: str, function: Callable[[Floats], Floats]) -> None:
    builtin(name)(lambda x: arithmetic(function)(x))


def _register_summary(name: str, function: Callable[[Floats], Any]) -> None:
    @builtin(name)
    def summary(state: State, x: Any, *, na_rm: Any = True) -> Any:
        return learn(state, lambda: float(function(_complete(x, na_rm))))


def _complete(x: Any, na_rm: Any) -> Floats:
    if not switch(na_rm, "na.rm") and is_missing(vector(x)).any():
        raise Misuse("This has missing values, so na.rm = FALSE leaves it undefined.")
    return observed(x)


def _register_extreme(name: str, parallel: np.ufunc, skipping: np.ufunc) -> None:
    @builtin(f"p{name}")
    def by_row(*values: Any, na_rm: Any = False) -> Any:
        return reduce(arithmetic(skipping if switch(na_rm, "na.rm") else parallel), values)

    @builtin(name)
    def overall(state: State, *values: Any, na_rm: Any = True) -> Any:
        if len(values) > 1 and any(map(is_column, values)):
            raise Misuse(f"{name}() gives one number for all rows. For each row's, use p{name}().")
        return learn(
            state, lambda: float(parallel.reduce(np.hstack([_complete(v, na_rm) for v in values])))
        )


for _name, _function in _MATHS.items():
    _register_maths(_name, _function)
for _name, _function in _SUMMARIES.items():
    _register_summary(_name, _function)
_register_extreme("min", np.minimum, np.fmin)
_register_extreme("max", np.maximum, np.fmax)


@builtin("quantile")
def _quantile(
    state: State, x: Any, probs: Any = (0.0, 0.25, 0.5, 0.75, 1.0), na_rm: Any = True
) -> Any:
    found = learn(state, lambda: as_tuple(np.quantile(_complete(x, na_rm), numbers(probs))))
    return found if len(found) > 1 else found[0]


@builtin("range")
def _range(state: State, x: Any, *, na_rm: Any = True) -> Any:
    return _quantile(state, x, (0.0, 1.0), na_rm)


@builtin("I")
def _identity(x: Any) -> Any:
    return x


@builtin("c")
def _combine(*values: Any) -> tuple[Any, ...]:
    if any(map(is_column, values)):
        raise Misuse("c() takes constants, not columns.")
    return tuple(cell for value in values for cell in as_tuple(value))


@builtin("seq")
def _seq(from_: Any, to: Any, by: Any = None, length_out: Any = None) -> Any:
    if length_out is not None:
        return as_tuple(np.linspace(from_, to, whole(length_out, "length.out", 1)))
    if by is None:
        return BINARY[":"](from_, to)
    steps = whole(np.floor(np.float64(to - from_) / by + 1e-10), "The number of steps", 0)
    return as_tuple(np.clip(from_ + by * np.arange(steps + 1), *sorted((from_, to))))


@builtin("log")
def _log(x: Any, base: Any = np.e) -> Any:
    return arithmetic(lambda value, radix: np.log(value) / np.log(radix))(x, base)


@builtin("round")
def _round(x: Any, digits: Any = 0) -> Any:
    places = whole(digits, "digits", -15, 15)
    # Python's round works from the exact binary value, as R's does; numpy's does not.
    exact = np.vectorize(lambda value: round(float(value), places), otypes=[float])
    return arithmetic(exact if places else np.round)(x)


@builtin("ifelse", "if_else", "np.where")
@elementwise
def _ifelse(test: Column, yes: Column, no: Column) -> Column:
    condition = numbers(vector(test))
    chosen = select(condition != 0, vector(yes), vector(no))
    return take(chosen, np.where(np.isnan(condition), -1, np.arange(len(condition))))


@builtin("is.na", "np.isnan")
@elementwise
def _is_na(x: Column) -> Column:
    return logical(is_missing(x))


@builtin("as.numeric", "as.double")
@elementwise
def _as_numeric(x: Column) -> Column:
    if not isinstance(x, Factor):
        return x
    if x.is_logical or x.is_text:
        read = [read_level(level) for level in x.levels]
        return numbers(Factor(x.codes, tuple(np.nan if v is None else v for v in read)))
    return x.spread(range(1, len(x.levels) + 1))


@builtin("as.integer")
def _as_integer(x: Any) -> Any:
    return arithmetic(np.trunc)(_as_numeric(x))


@builtin("as.logical")
def _as_logical(x: Any) -> Any:
    return BINARY["!="](arithmetic(np.positive)(x), 0.0)


@builtin("as.Date")
def _as_date(x: Any) -> Any:
    return float(days([x])[0]) if isinstance(x, str) else arithmetic(np.floor)(x)


@builtin("cbind")
def _cbind(*columns: Any) -> Floats:
    length = max(len(as_column(column)) for column in columns)
    return np.column_stack([numbers(as_column(column, length)) for column in columns])


@builtin("scale")
def _scale(state: State, x: Any, center: Any = True, scale: Any = True) -> Floats:
    def measure() -> tuple[float, float]:
        values = observed(x)
        middle = values.mean() if center is True else float(center)
        if scale is not True:
            return middle, float(scale or 1)
        return middle, np.sqrt(np.sum((values - middle) ** 2) / max(len(values) - 1, 1))

    middle, spread = learn(state, measure)
    if spread == 0:
        raise Misuse("This is constant, so it cannot be scaled.")
    return (numbers(x) - middle) / spread


@builtin("center")
def _center(state: State, x: Any) -> Floats:
    return _scale(state, x, scale=False)


@builtin("standardize")
def _standardize(state: State, x: Any) -> Floats:
    """patsy's spelling, which divides by n and not n - 1."""
    return _scale(state, x, scale=learn(state.setdefault("sd", {}), lambda: observed(x).std()))
