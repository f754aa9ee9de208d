"""R's mathematical functions and distributions."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from calmsm.arrays import Floats
from calmsm.formula.operators import arithmetic
from calmsm.formula.registry import builtin, switch, whole


def _log10(x: Floats) -> Floats:
    """Exact at powers of ten, whichever routine numpy has for this processor."""
    found = np.log10(x)
    return np.where(10.0 ** np.round(found) == x, np.round(found), found)


_MATHS: dict[str, Callable[[Floats], Floats]] = {
    **{
        name: getattr(np, name)
        for name in (
            *("abs", "sign", "sqrt", "exp", "expm1", "exp2", "log2", "log1p"),
            *("floor", "trunc", "sin", "cos", "tan", "sinh", "cosh", "tanh"),
        )
    },
    **{f"a{name}": getattr(np, f"arc{name}") for name in ("sin", "cos", "tan", "sinh", "tanh")},
    "log10": _log10,
    "ceiling": np.ceil,
    "exp10": special.exp10,
    "gamma": special.gamma,
    "lgamma": special.gammaln,
}


def _register(name: str, function: Callable[[Floats], Floats], yields: bool = False) -> None:
    builtin(name, yields=yields)(lambda x: arithmetic(function)(x))


for _name, _function in _MATHS.items():
    _register(_name, _function)
_register("acosh", np.arccosh, yields=True)
_register("factorial", lambda x: special.gamma(x + 1), yields=True)


@builtin("atan2", yields=True)
def _atan2(y: Any, x: Any) -> Any:
    return arithmetic(np.arctan2)(y, x)


@builtin("log")
def _log(x: Any, base: Any = None) -> Any:
    def logarithm(value: Floats, radix: Floats) -> Floats:
        quotient = np.log(value) / np.log(radix)
        return np.select([radix == 10, radix == 2], [_log10(value), np.log2(value)], quotient)

    return arithmetic(np.log)(x) if base is None else arithmetic(logarithm)(x, base)


@builtin("round")
def _round(x: Any, digits: Any = 0) -> Any:
    places = whole(digits, "digits", -15, 15)

    def nearest(values: Floats) -> Floats:
        # The nearer of the two candidates as floats hold them; of equally near, the even one.
        size, scale = np.abs(values), 10.0**places
        steps = np.floor(size * scale)
        down, up = steps / scale, np.ceil(size * scale) / scale
        goes_down = (size - down < up - size) | ((size - down == up - size) & (steps % 2 == 0))
        has_no_such_digit = places + (np.frexp(size)[1] - 0.5) * np.log10(2) > 15
        rounded = np.copysign(np.where(goes_down, down, up), values)
        return np.where(has_no_such_digit, values, rounded)

    return arithmetic(nearest if places else np.round)(x)


@builtin("signif", yields=True)
def _signif(x: Any, digits: Any = 6) -> Any:
    kept = whole(digits, "digits", 1, 15)

    def nearest(values: Floats) -> Floats:
        places = kept - 1 - np.floor(_log10(np.abs(values)))
        scale = 10.0 ** np.abs(places)
        fine, coarse = np.round(values * scale) / scale, np.round(values / scale) * scale
        return np.where(np.isfinite(scale), np.where(places > 0, fine, coarse), values)

    return arithmetic(nearest)(x)


def _probability(curves: tuple[Any, Any], lower_tail: Any, log_p: Any) -> Callable[..., Any]:
    """A symmetric distribution function, from its standard form and the log of that."""
    side = 1 if switch(lower_tail, "lower.tail") else -1
    curve = curves[switch(log_p, "log.p")]
    return arithmetic(lambda q, middle, spread: curve(side * (q - middle) / _positive(spread)))


def _point(inverses: tuple[Any, Any], lower_tail: Any, log_p: Any) -> Callable[..., Any]:
    side = 1 if switch(lower_tail, "lower.tail") else -1
    inverse = inverses[switch(log_p, "log.p")]
    return arithmetic(lambda p, middle, spread: middle + side * _positive(spread) * inverse(p))


def _positive(spread: Floats) -> Floats:
    return np.where(spread > 0, spread, np.nan)


@builtin("pnorm")
def _pnorm(
    q: Any, mean: Any = 0.0, sd: Any = 1.0, lower_tail: Any = True, log_p: Any = False
) -> Any:
    return _probability((special.ndtr, special.log_ndtr), lower_tail, log_p)(q, mean, sd)


@builtin("qnorm")
def _qnorm(
    p: Any, mean: Any = 0.0, sd: Any = 1.0, lower_tail: Any = True, log_p: Any = False
) -> Any:
    return _point((special.ndtri, special.ndtri_exp), lower_tail, log_p)(p, mean, sd)


@builtin("plogis")
def _plogis(
    q: Any, location: Any = 0.0, scale: Any = 1.0, lower_tail: Any = True, log_p: Any = False
) -> Any:
    return _probability((special.expit, special.log_expit), lower_tail, log_p)(q, location, scale)


@builtin("qlogis")
def _qlogis(
    p: Any, location: Any = 0.0, scale: Any = 1.0, lower_tail: Any = True, log_p: Any = False
) -> Any:
    inverses = special.logit, lambda logged: logged - np.log(-np.expm1(logged))
    return _point(inverses, lower_tail, log_p)(p, location, scale)
