"""The quasi-likelihood of a generalised linear model, for outcomes."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from calmsm.arrays import Floats
from calmsm.models.likelihood import Derivatives, Likelihood
from calmsm.models.links import LINKS, InverseLink

# The first link is the default, as in R.
GLM_LINKS = {
    "gaussian": ("identity", "log", "inverse"),
    "binomial": ("logit", "probit", "cloglog", "cauchit", "log", "identity"),
    "poisson": ("log", "identity", "sqrt"),
    "gamma": ("inverse", "log", "identity"),
}
_CONCAVE = {("gaussian", "identity"), ("binomial", "logit"), ("poisson", "log"), ("gamma", "log")}


class GLM(Likelihood):
    """Divided by a rough dispersion: it frees tolerances of units, and sandwiches ignore it."""

    def __init__(self, family: str, link: str, response: Floats) -> None:
        self.family = family
        self.link = link
        self.concave = (family, link) in _CONCAVE
        self.is_linear = (family, link) == ("gaussian", "identity")
        typical = LINKS[link].curve(np.asarray(self.start(response)[0]))
        self.dispersion = float(response.var() / self._variance(typical)[0])
        self._unit = 1.0
        if link in ("identity", "inverse", "sqrt"):
            self._unit = float(response.std() / np.abs(typical.first))

    def _variance(self, curve: InverseLink) -> tuple[Any, Any]:
        """The variance function and its derivative."""
        if self.family == "binomial":
            return curve.mean * curve.complement, curve.complement - curve.mean
        if self.family == "poisson":
            return curve.mean, 1.0
        return (curve.mean**2, 2 * curve.mean) if self.family == "gamma" else (1.0, 0.0)

    def _quasi(self, response: Floats, curve: InverseLink) -> Floats:
        """The integral of (y - mean) / variance in the mean, up to a constant."""
        if self.family == "binomial":
            inside = np.where(np.minimum(curve.mean, curve.complement) < 0, np.nan, 0)
            # 0 log 0 counts as 0.
            ones = response * np.log(curve.mean + (response == 0))
            return ones + (1 - response) * np.log(curve.complement + (response == 1)) + inside
        if self.family == "poisson":
            return response * np.log(curve.mean / (response + (response == 0))) - curve.mean
        if self.family == "gamma":
            return np.log(response / curve.mean) - response / curve.mean
        return (response - curve.mean) ** 2 / -2

    def evaluate(self, response: Floats, predictors: Sequence[Floats]) -> Derivatives:
        if self.is_linear:
            residual = response - predictors[0]
            score = residual / self.dispersion
            curvature = np.broadcast_to(1 / self.dispersion, score.shape)
            return Derivatives(residual * score * -0.5, [score], {(0, 0): curvature})
        if (self.family, self.link) == ("binomial", "logit"):
            return self._logistic(response, predictors[0])
        curve = LINKS[self.link].curve(predictors[0])
        variance, growth = self._variance(curve)
        # A mean that has reached its bound in floating point carries no information.
        variance = variance + (variance == 0)
        residual = response - curve.mean
        gain = curve.first / variance
        curvature = curve.first * gain - residual * (curve.second / variance - gain**2 * growth)
        return Derivatives(
            self._quasi(response, curve) / self.dispersion,
            [residual * gain / self.dispersion],
            {(0, 0): curvature / self.dispersion},
        )

    def _logistic(self, response: Floats, eta: Floats) -> Derivatives:
        """The usual pooled model, in fewer passes over the rows."""
        odds = np.exp(-np.abs(eta))
        is_likely = eta > 0
        larger = 1 / (1 + odds)
        smaller = odds * larger
        miss = response - is_likely
        quasi = miss * eta - np.log1p(odds)
        score = miss + np.copysign(smaller, is_likely - 0.5)
        scale = 1 / self.dispersion
        return Derivatives(quasi * scale, [score * scale], {(0, 0): smaller * larger * scale})

    def expected_curvature(self, eta: Floats) -> Floats:
        """Fisher's working weight: (d mean / d eta)^2 / (variance * dispersion)."""
        if self.is_linear:
            return np.full(eta.shape, 1 / self.dispersion)
        mean = LINKS[self.link].curve(eta).mean
        return self.evaluate(mean, [eta]).curvature[0, 0]

    def start(self, response: Floats) -> list[float]:
        """The link of the mean response, or of its mean size where the link needs it positive."""
        mean = float(response.mean())
        if self.link != "identity" and mean <= 0:
            mean = float(np.abs(response).mean())
        return [LINKS[self.link].of_mean(mean)]

    def units(self, response: Floats) -> list[float]:
        return [self._unit]
