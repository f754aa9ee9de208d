"""A two-valued response: P(A = 1) = F(eta)."""

from collections.abc import Sequence

import numpy as np

from calmsm.arrays import Floats
from calmsm.models.likelihood import Component, Derivatives, Family, Likelihood, Slot
from calmsm.models.links import LINKS

_ALMOST_ZERO = 1e-15


class Binomial(Likelihood):
    def __init__(self, link: str = "logit") -> None:
        self.link = link
        self.concave = link != "cauchit"
        of_mean = LINKS[link].of_mean
        self.certainty = of_mean(_ALMOST_ZERO), of_mean(1 - _ALMOST_ZERO)

    def evaluate(self, response: Floats, predictors: Sequence[Floats]) -> Derivatives:
        sign = 2.0 * response - 1
        if self.link == "logit":
            return _logistic(sign, predictors[0])
        curve = LINKS[self.link].curve(predictors[0])
        probability = np.where(response == 1, curve.mean, curve.complement)
        score = sign * curve.first / probability
        log_density = np.where(curve.complement < 0, np.nan, np.log(probability))
        curvature = score**2 - sign * curve.second / probability
        return Derivatives(log_density, [score], {(0, 0): curvature})

    def residuals(self, response: Floats, at: Derivatives) -> list[Floats]:
        """y - P(A = 1), whatever the link."""
        return [(1 - 2 * response) * np.expm1(at.log_density)]

    def start(self, response: Floats) -> list[float]:
        """The link of the proportion of ones, kept away from 0 and 1."""
        return [LINKS[self.link].of_mean((response.sum() + 0.5) / (len(response) + 1))]


def _logistic(sign: Floats, eta: Floats) -> Derivatives:
    """`sign` is 2y - 1. This is the bootstrap's inner loop, hence the work in place."""
    miss = eta * -sign
    np.exp(miss, out=miss)
    probability = miss + 1
    np.reciprocal(probability, out=probability)
    miss *= probability
    curvature = miss * probability
    miss *= sign
    return Derivatives(np.log(probability, out=probability), [miss], {(0, 0): curvature})


def _components(treatment: Floats, levels: Sequence[str], link: str, parts: int) -> list[Component]:
    return [Component(Binomial(link), np.ones(len(treatment), bool), treatment, (Slot(),))]


FAMILY = Family(_components, ("logit", "probit", "cloglog", "cauchit", "log"), most_levels=2)
