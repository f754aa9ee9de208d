"""Standard errors and limits of curves and of their contrasts."""

from typing import Literal, NamedTuple

import numpy as np
from scipy.special import expit, logit

from calmsm.arrays import Floats
from calmsm.inference.intervals import critical_value
from calmsm.inference.resampling import Resampled

CONF_TYPES = ("logit", "log-log", "log", "plain")


class Scale(NamedTuple):
    """Limits are symmetric in this `transform` of the estimate; for a risk, of the chance `of`."""

    transform: str
    of: Literal["estimate", "risk", "survival"] = "estimate"

    def describe(self) -> str:
        if self.transform == "plain":
            return "symmetric" if self.of == "estimate" else "symmetric, within 0 and 1"
        return f"symmetric in the {self.transform} of the {self.of}"

    def limits(self, estimate: Floats, margins: Floats) -> Floats:
        if self.of == "estimate":
            return self._transformed(estimate, margins)
        if self.of == "survival":
            return 1 - Scale(self.transform, "risk").limits(1 - estimate, -margins)
        is_inside = (estimate > 0) & (estimate < 1)
        return np.clip(np.where(is_inside, self._transformed(estimate, margins), estimate), 0, 1)

    def _transformed(self, estimate: Floats, margins: Floats) -> Floats:
        if self.transform == "logit":
            return expit(logit(estimate) + margins / (estimate * (1 - estimate)))
        if self.transform == "log-log":
            return estimate ** np.exp(margins / (estimate * np.log(estimate)))
        if self.transform == "log":
            return estimate * np.exp(margins / estimate)
        return estimate + margins


class Uncertainty(NamedTuple):
    se: Floats
    lower: Floats
    upper: Floats


@np.errstate(all="ignore")
def uncertainty(
    estimate: Floats, spread: Floats, scale: Scale, resampled: Resampled | None, alpha: float
) -> Uncertainty:
    """`spread` is the variance, or the replicates of the estimate if it was `resampled`."""
    se = np.sqrt(np.maximum(spread, 0)) if resampled is None else resampled.se(spread)
    if resampled is not None and resampled.kind == "bootstrap":
        limits = resampled.limits(estimate, spread, alpha)
    else:
        critical = critical_value(alpha, resampled and resampled.degrees_of_freedom)
        limits = scale.limits(estimate, np.array([-critical * se, critical * se]))
    return Uncertainty(*np.where(np.isnan(estimate), np.nan, [se, *limits]))
