"""Ordered levels with a cumulative link, as R's polr: P(A <= k) = F(cut_k - eta)."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from calmsm.arrays import Floats
from calmsm.models.likelihood import Component, Derivatives, Family, Likelihood, Slot
from calmsm.models.links import LINKS, InverseLink


class Ordinal(Likelihood):
    """The linear predictors are eta, then each cut point."""

    def __init__(self, levels: int, link: str) -> None:
        self.levels = levels
        self.link = link
        self.concave = link != "cauchit"

    def _edge(self, cut: Floats, predictors: Sequence[Floats]) -> InverseLink:
        """F at each row's own cut point: 0 below the first, and 1 above the last."""
        eta, *cuts = predictors
        curve = LINKS[self.link].curve(sum(((cut == k) * c for k, c in enumerate(cuts)), -eta))
        below, above = cut < 0, cut >= len(cuts)
        inside = ~(below | above)
        return InverseLink(
            curve.mean * inside + above,
            curve.complement * inside + below,
            curve.first * inside,
            curve.second * inside,
        )

    def evaluate(self, response: Floats, predictors: Sequence[Floats]) -> Derivatives:
        """P(A = k) is F at the upper cut less F at the lower, taken from the nearer tail."""
        upper, lower = self._edge(response, predictors), self._edge(response - 1, predictors)
        probability = np.where(
            lower.mean > 0.5, lower.complement - upper.complement, upper.mean - lower.mean
        )
        up, down = upper.first / probability, -lower.first / probability
        up_up, down_down = up**2 - upper.second / probability, down**2 + lower.second / probability
        up_down = up * down
        score = [-(up + down)]
        curvature = {(0, 0): up_up + 2 * up_down + down_down}
        for slot in range(1, self.levels):
            is_upper, is_lower = response == slot - 1, response == slot
            score.append(up * is_upper + down * is_lower)
            curvature[0, slot] = -(up_up + up_down) * is_upper - (down_down + up_down) * is_lower
            curvature[slot, slot] = up_up * is_upper + down_down * is_lower
            if slot + 1 < self.levels:
                curvature[slot, slot + 1] = up_down * is_lower
        return Derivatives(np.log(probability), score, curvature)

    def start(self, response: Floats) -> list[float]:
        """No effect, and the cut points that give the cumulative proportions."""
        proportions = [np.mean(response <= level) for level in range(self.levels - 1)]
        return [0.0, *(LINKS[self.link].of_mean(float(p)) for p in proportions)]


def _components(treatment: Floats, levels: Sequence[str], link: str, parts: int) -> list[Component]:
    cuts = (Slot(f"cut {low}|{high}", part=None) for low, high in pairwise(levels))
    slots = (Slot(intercept=False), *cuts)
    return [Component(Ordinal(len(levels), link), np.ones(len(treatment), bool), treatment, slots)]


FAMILY = Family(
    _components, ("logit", "probit", "cloglog", "cauchit"), ordered=True, correlates=True
)
