"""From each patient's hazards in each period, on the last axis, to their risks.

The first of `hazards` is the outcome's, and a second is that of a competing event.
"""

import numpy as np

from calmsm.arrays import Floats

# Below this, (1 - exp(-x)) / x and its slope come from their series.
_SMALL = 1e-5


def _before(free: Floats) -> Floats:
    return np.concatenate([np.ones_like(free[..., :1]), free[..., :-1]], axis=-1)


def risk_of_probabilities(hazards: list[Floats], of_any: bool) -> Floats:
    """Each hazard is the chance of the event within a period."""
    if len(hazards) == 1:
        return 1 - np.cumprod(1 - hazards[0], axis=-1)
    # Two separate models can add up to more than certainty; they then share it.
    total = hazards[0] + hazards[1]
    free = np.cumprod(np.maximum(1 - total, 0), axis=-1)
    if of_any:
        return 1 - free
    return np.cumsum(hazards[0] / np.maximum(total, 1) * _before(free), axis=-1)


def _struck(total: Floats) -> Floats:
    """The chance of an event within a period, per unit of its cumulative hazard."""
    return np.where(total < _SMALL, 1 - total / 2, -np.expm1(-total) / np.maximum(total, _SMALL))


def risk_of_rates(hazards: list[Floats], of_any: bool) -> Floats:
    """Each hazard is a cumulative hazard's increment.

    The causes share a period's fall in exp(-H - G) as they share its hazard, so that both risks
    and the chance of neither event add up to 1.
    """
    total = hazards[0] if len(hazards) == 1 else hazards[0] + hazards[1]
    cumulative = np.cumsum(total, axis=-1)
    if of_any or len(hazards) == 1:
        return -np.expm1(-cumulative)
    return np.cumsum(hazards[0] * _struck(total) * _before(np.exp(-cumulative)), axis=-1)


def rate_levels(hazards: list[Floats], risk: Floats, of_any: bool) -> list[Floats]:
    """For each cause, the u for which d risk[t] / d hazard[j] is u[j] - risk[t], if j <= t."""
    if of_any or len(hazards) == 1:
        return [np.ones_like(risk)] * len(hazards)
    total = hazards[0] + hazards[1]
    free, struck = _before(np.exp(-np.cumsum(total, axis=-1))), _struck(total)
    slope = (np.exp(-total) - struck) / np.maximum(total, _SMALL)
    through_total = risk + free * hazards[0] * np.where(total < _SMALL, -0.5, slope)
    return [through_total + free * struck, through_total]
