"""Link functions, with the two derivatives that Newton's method and the sandwiches need."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from calmsm.arrays import Floats


class InverseLink(NamedTuple):
    """The inverse link and its two derivatives. `complement` is 1 - mean without cancellation."""

    mean: Floats
    complement: Any
    first: Any
    second: Any


class Link(NamedTuple):
    curve: Callable[[Floats], InverseLink]
    of_mean: Callable[[float], float]


def _logit(eta: Floats) -> InverseLink:
    mean = 1 / (1 + np.exp(-eta))
    complement = 1 / (1 + np.exp(eta))
    first = mean * complement
    return InverseLink(mean, complement, first, first * (complement - mean))


def _probit(eta: Floats) -> InverseLink:
    from scipy.special import ndtr

    first = np.exp(-(eta**2) / 2) / np.sqrt(2 * np.pi)
    return InverseLink(ndtr(eta), ndtr(-eta), first, -eta * first)


def _normal_quantile(mean: float) -> float:
    from scipy.special import ndtri

    return float(ndtri(mean))


def _cloglog(eta: Floats) -> InverseLink:
    """1 - exp(-exp(eta)), with eta capped so that the derivatives do not overflow."""
    rate = np.exp(np.minimum(eta, 700))
    complement = np.exp(-rate)
    first = rate * complement
    return InverseLink(-np.expm1(-rate), complement, first, first * (1 - rate))


def _cauchit(eta: Floats) -> InverseLink:
    first = 1 / (np.pi * (1 + eta**2))
    mean = np.arctan2(1, -eta) / np.pi
    complement = np.arctan2(1, eta) / np.pi
    return InverseLink(mean, complement, first, -2 * np.pi * eta * first**2)


def _log(eta: Floats) -> InverseLink:
    mean = np.exp(eta)
    return InverseLink(mean, -np.expm1(eta), mean, mean)


def _inverse(eta: Floats) -> InverseLink:
    return InverseLink(1 / eta, None, -(eta**-2), 2 * eta**-3)


LINKS = {
    "logit": Link(_logit, lambda mean: np.log(mean / (1 - mean))),
    "probit": Link(_probit, _normal_quantile),
    "cloglog": Link(_cloglog, lambda mean: np.log(-np.log1p(-mean))),
    "cauchit": Link(_cauchit, lambda mean: np.tan(np.pi * (mean - 0.5))),
    "log": Link(_log, np.log),
    "identity": Link(lambda eta: InverseLink(eta, 1 - eta, 1.0, 0.0), float),
    "inverse": Link(_inverse, lambda mean: 1 / mean),
    "sqrt": Link(lambda eta: InverseLink(eta**2, None, 2 * eta, 2.0), np.sqrt),
}
