"""A continuous dose: A ~ N(eta_1, exp(eta_2))."""

from collections.abc import Sequence

import numpy as np

from calmsm.arrays import Floats
from calmsm.models.likelihood import Component, Derivatives, Family, Likelihood, Slot


class Gaussian(Likelihood):
    concave = False

    def evaluate(self, response: Floats, predictors: Sequence[Floats]) -> Derivatives:
        mean, log_variance = predictors
        precision = np.exp(-log_variance)
        score = (response - mean) * precision
        half_square = score * (response - mean) / 2
        return Derivatives(
            -half_square - (log_variance + np.log(2 * np.pi)) / 2,
            [score, half_square - 0.5],
            {(0, 0): precision, (0, 1): score, (1, 1): half_square},
        )

    def start(self, response: Floats) -> list[float]:
        return [float(response.mean()), float(np.log(response.var()))]

    def units(self, response: Floats) -> list[float]:
        return [float(response.std()), 1.0]


def _components(treatment: Floats, levels: Sequence[str], link: str, parts: int) -> list[Component]:
    """The variance is constant unless the formula has a second part."""
    slots = (Slot("mean"), Slot("log variance", part=1 if parts > 1 else None))
    return [Component(Gaussian(), np.ones(len(treatment), bool), treatment, slots)]


FAMILY = Family(
    _components, ("identity",), most_parts=lambda levels: 2, continuous=True, correlates=True
)
