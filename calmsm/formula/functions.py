"""R's functions that work row by row: choices, tests, conversions and mathematics."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
from scipy import special

from calmsm import limits
from calmsm.arrays import Floats
from calmsm.formula.operators import BINARY, arithmetic
from calmsm.formula.registry import (
    CallMemory,
    Misuse,
    as_column,
    builtin,
    elementwise,
    is_coded,
    is_column,
    learn,
    numbers,
    switch,
    vector,
    whole,
)
from calmsm.messages import listing
from calmsm.panel.columns import days, read_level
from calmsm.panel.values import Column, Factor, is_missing, logical, select, take

_DAYS = {"secs": 1 / 86_400, "mins": 1 / 1440, "hours": 1 / 24, "days": 1.0, "weeks": 7.0}


def _register_extreme(name: str, strict: np.ufunc, skipping: np.ufunc) -> None:
    """pmin() or pmax(). `skipping` is the form that ignores missing values."""

    @builtin(name)
    def by_row(*values: Any, na_rm: Any = False) -> Any:
        return reduce(arithmetic(skipping if switch(na_rm, "na.rm") else strict), values)


_register_extreme("pmin", np.minimum, np.fmin)
_register_extreme("pmax", np.maximum, np.fmax)


@builtin("I")
def _identity(x: Any) -> Any:
    return x


@builtin("ifelse", "np.where")
@elementwise
def _choose(test: Column, yes: Column, no: Column) -> Column:
    """The result is missing where the test is."""
    condition = numbers(vector(test))
    chosen = select(condition != 0, vector(yes), vector(no))
    return take(chosen, np.where(np.isnan(condition), -1, np.arange(len(condition))))


@builtin("if_else")
def _if_else(condition: Any, true: Any, false: Any, missing: Any = None) -> Any:
    """dplyr's form, in which `missing` is the result where the condition is missing."""
    chosen = _choose(condition, true, false)
    return chosen if missing is None else _choose(_is_na(condition), missing, chosen)


@builtin("coalesce", overridable=True)
def _coalesce(*values: Any) -> Any:
    """On each row, the first of the values that is not missing."""
    return reduce(lambda found, spare: _choose(_is_na(found), spare, found), values)


@builtin("between", overridable=True)
def _between(x: Any, left: Any, right: Any) -> Any:
    """Both ends are included."""
    return BINARY["&"](BINARY[">="](x, left), BINARY["<="](x, right))


@builtin("xor", overridable=True)
def _xor(x: Any, y: Any) -> Any:
    return BINARY["!="](_as_logical(x), _as_logical(y))


@builtin("is.na", "np.isnan")
@elementwise
def _is_na(x: Column) -> Column:
    return logical(is_missing(vector(x)))


@builtin("is.finite", overridable=True)
@elementwise
def _is_finite(x: Column) -> Column:
    return logical(np.isfinite(numbers(vector(x))))


@builtin("is.infinite", overridable=True)
@elementwise
def _is_infinite(x: Column) -> Column:
    return logical(np.isinf(numbers(vector(x))))


@builtin("as.numeric", "as.double")
def _as_numeric(state: CallMemory, x: Any) -> Any:
    """A factor gives its codes, and text or a logical gives what it says."""
    levels = learn(state, lambda: x.levels if is_coded(x) else None)
    if levels is None:
        return _read_numbers(x)
    coded = x.with_levels(levels) if isinstance(x, Factor) else None
    if coded is None or (is_missing(coded) != is_missing(x)).any():
        raise Misuse(f"This has a code only for the levels of the fit, {listing(levels, 10)}.")
    return coded.spread(range(1, len(levels) + 1))


@elementwise
def _read_numbers(x: Column) -> Column:
    """What each label says as a number; a blank one is missing."""
    if not isinstance(x, Factor):
        return np.asarray(x)
    read = [read_level(level) for level in x.levels]
    return numbers(Factor(x.codes, tuple(np.nan if value is None else value for value in read)))


@builtin("as.integer")
def _as_integer(state: CallMemory, x: Any) -> Any:
    return arithmetic(np.trunc)(_as_numeric(state, x))


@builtin("as.logical")
def _as_logical(x: Any) -> Any:
    return BINARY["!="](arithmetic(np.positive)(x), 0.0)


@builtin("as.vector", overridable=True)
def _as_vector(x: Any) -> Any:
    if isinstance(x, Factor) and not (x.is_text or x.is_logical):
        raise Misuse("For a factor's labels, write as.character().")
    return vector(x) if is_column(x) else x


@builtin("as.Date")
def _as_date(x: Any) -> Any:
    """Days since 1970, without the time of day."""
    return arithmetic(np.floor)(_moment(x))


@builtin("difftime", overridable=True)
def _difftime(time1: Any, time2: Any, *, units: Any = None) -> Any:
    """time1 - time2. As in R, the start of a unit's name will do."""
    matches = [unit for unit in _DAYS if isinstance(units, str) and unit.startswith(units)]
    if len(matches) != 1:
        raise Misuse(f"Name the units, one of {listing(_DAYS)}: R would choose them from the data.")
    return BINARY["/"](BINARY["-"](_moment(time1), _moment(time2)), _DAYS[matches[0]])


def _moment(x: Any) -> Any:
    """Text as days since 1970. A column of dates is in days already."""
    if isinstance(x, tuple):
        return tuple(map(_moment, x))
    return float(days([x])[0]) if isinstance(x, str) else x


@builtin("cbind")
def _cbind(*columns: Any) -> Floats:
    """Columns side by side as a matrix, with constants repeated."""
    lengths = [len(column) for column in columns if is_column(column)]
    if not lengths:
        raise Misuse("cbind() needs a column of the data.")
    parts = [numbers(as_column(column, lengths[0])) for column in columns]
    limits.check_smooth("cbind()", sum(part.size for part in parts) // lengths[0], lengths[0])
    return np.column_stack(parts)


def _register_across(name: str, strict: Any, skipping: Any) -> None:
    """rowSums() or rowMeans(). `skipping` is the form that ignores missing values."""

    @builtin(name, overridable=True)
    def across(x: Any, na_rm: Any = False) -> Any:
        if not isinstance(x, np.ndarray) or x.ndim < 2:
            raise Misuse(f"{name}() takes several columns, as in {name}(cbind(a, b)).")
        return (skipping if switch(na_rm, "na.rm") else strict)(x, axis=1)


_register_across("rowSums", np.sum, np.nansum)
_register_across("rowMeans", np.mean, lambda x, axis: np.nansum(x, axis) / (x == x).sum(axis))


def _log10(x: Floats) -> Floats:
    """Exact at powers of ten, whichever routine numpy has for this processor."""
    found = np.log10(x)
    return np.where(10.0 ** np.round(found) == x, np.round(found), found)


_SAME_IN_NUMPY = ("abs", "sign", "sqrt", "exp", "expm1", "exp2", "log2", "log1p", "floor", "trunc")
_TRIGONOMETRIC = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
_MATHS: dict[str, Callable[[Floats], Floats]] = {
    **{name: getattr(np, name) for name in (*_SAME_IN_NUMPY, *_TRIGONOMETRIC)},
    **{f"a{name}": getattr(np, f"arc{name}") for name in ("sin", "cos", "tan", "sinh", "tanh")},
    "log10": _log10,
    "ceiling": np.ceil,
    "exp10": special.exp10,
    "gamma": special.gamma,
    "lgamma": special.gammaln,
}


def _register(name: str, function: Callable[[Floats], Floats], overridable: bool = False) -> None:
    builtin(name, overridable=overridable)(lambda x: arithmetic(function)(x))


for _name, _function in _MATHS.items():
    _register(_name, _function)
_register("acosh", np.arccosh, overridable=True)
_register("factorial", lambda x: special.gamma(x + 1), overridable=True)


@builtin("atan2", overridable=True)
def _atan2(y: Any, x: Any) -> Any:
    return arithmetic(np.arctan2)(y, x)


@builtin("log")
def _log(x: Any, base: Any = None) -> Any:
    """Exact at whole powers of the bases 2 and 10."""

    def logarithm(value: Floats, radix: Floats) -> Floats:
        quotient = np.log(value) / np.log(radix)
        return np.select([radix == 10, radix == 2], [_log10(value), np.log2(value)], quotient)

    return arithmetic(np.log)(x) if base is None else arithmetic(logarithm)(x, base)


@builtin("round")
def _round(x: Any, digits: Any = 0) -> Any:
    """As in R 4, which goes by the stored value: 0.15 is a little less, and rounds to 0.1."""
    places = whole(digits, "digits", -15, 15)

    def nearest(values: Floats) -> Floats:
        # The nearer of the two candidates as floats hold them; of equally near, the even one.
        size = np.abs(values)
        scale = 10.0**places
        steps = np.floor(size * scale)
        down = steps / scale
        up = np.ceil(size * scale) / scale
        goes_down = (size - down < up - size) | ((size - down == up - size) & (steps % 2 == 0))
        has_no_such_digit = places + (np.frexp(size)[1] - 0.5) * np.log10(2) > 15
        rounded = np.copysign(np.where(goes_down, down, up), values)
        return np.where(has_no_such_digit, values, rounded)

    return arithmetic(nearest if places else np.round)(x)


@builtin("signif", overridable=True)
def _signif(x: Any, digits: Any = 6) -> Any:
    kept = whole(digits, "digits", 1, 15)

    def nearest(values: Floats) -> Floats:
        places = kept - 1 - np.floor(_log10(np.abs(values)))
        scale = 10.0 ** np.abs(places)
        fine = np.round(values * scale) / scale
        coarse = np.round(values / scale) * scale
        return np.where(np.isfinite(scale), np.where(places > 0, fine, coarse), values)

    return arithmetic(nearest)(x)


def _symmetric(forms: tuple[Any, Any], lower_tail: Any, log_p: Any, inverse: bool = False) -> Any:
    """A symmetric distribution or quantile function, from its standard forms for p and log p."""
    side = 1 if switch(lower_tail, "lower.tail") else -1
    standard = forms[switch(log_p, "log.p")]

    def located(x: Floats, middle: Floats, spread: Floats) -> Any:
        scale = side * np.where(spread > 0, spread, np.nan)
        return middle + scale * standard(x) if inverse else standard((x - middle) / scale)

    return arithmetic(located)


@builtin("pnorm")
def _pnorm(
    q: Any, mean: Any = 0.0, sd: Any = 1.0, lower_tail: Any = True, log_p: Any = False
) -> Any:
    return _symmetric((special.ndtr, special.log_ndtr), lower_tail, log_p)(q, mean, sd)


@builtin("qnorm")
def _qnorm(
    p: Any, mean: Any = 0.0, sd: Any = 1.0, lower_tail: Any = True, log_p: Any = False
) -> Any:
    inverses = special.ndtri, special.ndtri_exp
    return _symmetric(inverses, lower_tail, log_p, inverse=True)(p, mean, sd)


@builtin("plogis")
def _plogis(
    q: Any, location: Any = 0.0, scale: Any = 1.0, lower_tail: Any = True, log_p: Any = False
) -> Any:
    return _symmetric((special.expit, special.log_expit), lower_tail, log_p)(q, location, scale)


@builtin("qlogis")
def _qlogis(
    p: Any, location: Any = 0.0, scale: Any = 1.0, lower_tail: Any = True, log_p: Any = False
) -> Any:
    inverses = special.logit, lambda logged: logged - np.log(-np.expm1(logged))
    return _symmetric(inverses, lower_tail, log_p, inverse=True)(p, location, scale)
