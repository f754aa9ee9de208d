"""Ordered levels, one binary model a step: P(A >= k | A >= k - 1) = F(eta_k)."""

from collections.abc import Sequence

from calmsm.arrays import Floats
from calmsm.models.binomial import Binomial
from calmsm.models.likelihood import Component, Family, Slot


def _components(treatment: Floats, levels: Sequence[str], link: str, parts: int) -> list[Component]:
    """Step k is fitted to the rows that reached level k - 1."""
    components = []
    for step in range(1, len(levels)):
        rows = treatment >= step - 1
        slot = Slot(f">= {levels[step]}", part=0 if parts == 1 else step - 1)
        components.append(Component(Binomial(link), rows, (treatment >= step)[rows] * 1.0, (slot,)))
    return components


FAMILY = Family(
    _components,
    ("logit", "probit", "cloglog", "cauchit"),
    most_parts=lambda levels: levels - 1,
    ordered=True,
)
