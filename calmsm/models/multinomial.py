"""Unordered levels: log P(A = k) / P(A = 0) = eta_k."""

from collections.abc import Sequence
from functools import reduce
from itertools import combinations_with_replacement

import numpy as np

from calmsm.arrays import Floats
from calmsm.models.likelihood import Component, Derivatives, Family, Likelihood, Slot


class Multinomial(Likelihood):
    def __init__(self, levels: int) -> None:
        self.levels = levels

    def evaluate(self, response: Floats, predictors: Sequence[Floats]) -> Derivatives:
        top = reduce(np.maximum, predictors, np.zeros(1))
        log_total = top + np.log(sum((np.exp(eta - top) for eta in predictors), np.exp(-top)))
        probabilities = [np.exp(eta - log_total) for eta in predictors]
        chosen = [response == level for level in range(1, self.levels)]
        pairs = combinations_with_replacement(range(len(probabilities)), 2)
        return Derivatives(
            sum((eta * is_it for eta, is_it in zip(predictors, chosen)), -log_total),
            [is_it - probability for is_it, probability in zip(chosen, probabilities)],
            {(m, k): probabilities[m] * ((m == k) - probabilities[k]) for m, k in pairs},
        )

    def start(self, response: Floats) -> list[float]:
        counts = np.bincount(response.astype(int), minlength=self.levels)
        return list(np.log(counts[1:] / counts[0]))


def _components(treatment: Floats, levels: Sequence[str], link: str, parts: int) -> list[Component]:
    slots = tuple(Slot(f"= {level}") for level in levels[1:])
    return [Component(Multinomial(len(levels)), np.ones(len(treatment), bool), treatment, slots)]


FAMILY = Family(_components, ("logit",))
