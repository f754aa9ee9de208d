"""The scales on which a Wald confidence interval is symmetric."""

from typing import Literal, NamedTuple

import numpy as np
from scipy.special import expit, logit

from calmsm.arrays import Floats

CONF_TYPES = ("logit", "log-log", "log", "plain")


class Scale(NamedTuple):
    """A `transform` of the estimate; or, if that is a risk, of the probability named by `of`."""

    transform: str = "plain"
    of: Literal["estimate", "risk", "survival"] = "estimate"

    def describe(self) -> str:
        if self.transform == "plain":
            return "symmetric" if self.of == "estimate" else "symmetric, within 0 and 1"
        return f"symmetric in the {self.transform} of the {self.of}"

    @np.errstate(all="ignore")
    def interval(self, estimate: Floats, margins: Floats) -> Floats:
        """Both ends, from `margins` below and above the estimate on its own scale.

        A risk of 0 or 1 is its own interval, and a ratio of 0 has none. An estimate that is off
        the scale, as a linear probability model's can be, keeps the untransformed interval.
        """
        if self.of == "survival":
            return 1 - Scale(self.transform, "risk").interval(1 - estimate, -margins)
        ends = self._transformed(estimate, margins)
        is_off_scale = estimate < 0
        if self.of == "risk":
            ends = np.where(np.isin(estimate, (0, 1)), estimate, np.clip(ends, 0, 1))
            is_off_scale |= estimate > 1
        return np.where(is_off_scale, estimate + margins, ends)

    def _transformed(self, estimate: Floats, margins: Floats) -> Floats:
        """By the delta method, there and back."""
        if self.transform == "logit":
            return expit(logit(estimate) + margins / (estimate * (1 - estimate)))
        if self.transform == "log-log":
            return estimate ** np.exp(margins / (estimate * np.log(estimate)))
        if self.transform == "log":
            return estimate * np.exp(margins / estimate)
        return estimate + margins


PLAIN = Scale()
