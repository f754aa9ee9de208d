"""R's functions that choose between values, test them or convert them, row by row."""

from functools import reduce
from typing import Any

import numpy as np

from calmsm import limits
from calmsm.arrays import Floats
from calmsm.formula.operators import BINARY, arithmetic
from calmsm.formula.registry import (
    Declared,
    Misuse,
    State,
    as_column,
    builtin,
    elementwise,
    is_column,
    learn,
    numbers,
    switch,
    vector,
)
from calmsm.messages import listing
from calmsm.panel.columns import days, read_level
from calmsm.panel.values import Column, Factor, is_missing, logical, select, take

_DAYS = {"secs": 1 / 86_400, "mins": 1 / 1440, "hours": 1 / 24, "days": 1.0, "weeks": 7.0}


def _register_extreme(name: str, strict: np.ufunc, skipping: np.ufunc) -> None:
    @builtin(name)
    def by_row(*values: Any, na_rm: Any = False) -> Any:
        return reduce(arithmetic(skipping if switch(na_rm, "na.rm") else strict), values)


_register_extreme("pmin", np.minimum, np.fmin)
_register_extreme("pmax", np.maximum, np.fmax)


@builtin("I")
def _identity(x: Any) -> Any:
    return x


@elementwise
def _choose(test: Column, yes: Column, no: Column) -> Column:
    condition = numbers(vector(test))
    chosen = select(condition != 0, vector(yes), vector(no))
    return take(chosen, np.where(np.isnan(condition), -1, np.arange(len(condition))))


@builtin("ifelse", "np.where")
def _ifelse(test: Any, yes: Any, no: Any) -> Any:
    return _choose(test, yes, no)


@builtin("if_else")
def _if_else(condition: Any, true: Any, false: Any, missing: Any = None) -> Any:
    chosen = _choose(condition, true, false)
    return chosen if missing is None else _choose(_is_na(condition), missing, chosen)


@builtin("coalesce", yields=True)
def _coalesce(*values: Any) -> Any:
    return reduce(lambda found, spare: _choose(_is_na(found), spare, found), values)


@builtin("between", yields=True)
def _between(x: Any, left: Any, right: Any) -> Any:
    return BINARY["&"](BINARY[">="](x, left), BINARY["<="](x, right))


@builtin("xor", yields=True)
def _xor(x: Any, y: Any) -> Any:
    return BINARY["!="](_as_logical(x), _as_logical(y))


@builtin("is.na", "np.isnan")
@elementwise
def _is_na(x: Column) -> Column:
    return logical(is_missing(vector(x)))


@builtin("is.finite", yields=True)
@elementwise
def _is_finite(x: Column) -> Column:
    return logical(np.isfinite(numbers(vector(x))))


@builtin("is.infinite", yields=True)
@elementwise
def _is_infinite(x: Column) -> Column:
    return logical(np.isinf(numbers(vector(x))))


@builtin("as.numeric", "as.double")
def _as_numeric(state: State, x: Any) -> Any:
    """A factor gives its codes, and text or a logical gives what it says."""
    is_coded = isinstance(x, Factor) and (
        isinstance(x, Declared) or not (x.is_text or x.is_logical)
    )
    levels = learn(state, lambda: x.levels if is_coded else None)
    if levels is None:
        return _read_numbers(x)
    coded = x.with_levels(levels) if isinstance(x, Factor) else None
    if coded is None or (is_missing(coded) != is_missing(x)).any():
        raise Misuse(f"This has a code only for the levels of the fit, {listing(levels, 10)}.")
    return coded.spread(range(1, len(levels) + 1))


@elementwise
def _read_numbers(x: Column) -> Column:
    if not isinstance(x, Factor):
        return np.asarray(x)
    read = [read_level(level) for level in x.levels]
    return numbers(Factor(x.codes, tuple(np.nan if value is None else value for value in read)))


@builtin("as.integer")
def _as_integer(state: State, x: Any) -> Any:
    return arithmetic(np.trunc)(_as_numeric(state, x))


@builtin("as.logical")
def _as_logical(x: Any) -> Any:
    return BINARY["!="](arithmetic(np.positive)(x), 0.0)


@builtin("as.vector", yields=True)
def _as_vector(x: Any) -> Any:
    if isinstance(x, Factor) and not (x.is_text or x.is_logical):
        raise Misuse("For a factor's labels, write as.character().")
    return vector(x) if is_column(x) else x


@builtin("as.Date")
def _as_date(x: Any) -> Any:
    return arithmetic(np.floor)(_moment(x))


@builtin("difftime", yields=True)
def _difftime(time1: Any, time2: Any, *, units: Any = None) -> Any:
    matches = [unit for unit in _DAYS if isinstance(units, str) and unit.startswith(units)]
    if len(matches) != 1:
        raise Misuse(f"Name the units, one of {listing(_DAYS)}: R would choose them from the data.")
    return BINARY["/"](BINARY["-"](_moment(time1), _moment(time2)), _DAYS[matches[0]])


def _moment(x: Any) -> Any:
    if isinstance(x, tuple):
        return tuple(map(_moment, x))
    return float(days([x])[0]) if isinstance(x, str) else x


@builtin("cbind")
def _cbind(*columns: Any) -> Floats:
    lengths = [len(column) for column in columns if is_column(column)]
    if not lengths:
        raise Misuse("cbind() needs a column of the data.")
    parts = [numbers(as_column(column, lengths[0])) for column in columns]
    limits.check_smooth("cbind()", sum(part.size for part in parts) // lengths[0], lengths[0])
    return np.column_stack(parts)


def _register_across(name: str, strict: Any, skipping: Any) -> None:
    @builtin(name, yields=True)
    def across(x: Any, na_rm: Any = False) -> Any:
        if not isinstance(x, np.ndarray) or x.ndim < 2:
            raise Misuse(f"{name}() takes several columns, as in {name}(cbind(a, b)).")
        return (skipping if switch(na_rm, "na.rm") else strict)(x, axis=1)


_register_across("rowSums", np.sum, np.nansum)
_register_across("rowMeans", np.mean, lambda x, axis: np.nansum(x, axis) / (x == x).sum(axis))
