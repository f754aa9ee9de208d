"""Standard errors, intervals and p-values for any function of the coefficients."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from calmsm.arrays import Floats
from calmsm.errors import CalmsmError
from calmsm.messages import is_number

COV_TYPES = {
    "cr3": "cr3 (bias-corrected sandwich, clustered by {}; weights taken as known)",
    "robust": "robust (sandwich, clustered by {}; weights taken as known)",
    "stacked": "stacked (sandwich of the weight models, calibration and MSM, clustered by {})",
}


@dataclass(frozen=True, eq=False)
class Inference:
    """For the coefficients of the orthonormal columns. `draws` has a row per replicate."""

    cov_type: str
    covariance: Floats
    draws: Floats | None = None

    @classmethod
    def of_draws(cls, draws: Floats) -> "Inference":
        centred = draws - draws.mean(axis=0)
        return cls("bootstrap", centred.T @ centred / (len(draws) - 1), draws)

    def se(self, gradient: Floats) -> Floats:
        return np.sqrt(np.abs(np.einsum("ap,pq,aq->a", gradient, self.covariance, gradient)))

    def linear(self, params: Floats, matrix: Floats, alpha: float, null: Any = 0) -> pd.DataFrame:
        """Estimates, tests and intervals of `matrix @ params`."""
        estimate, se = matrix @ params, self.se(matrix)
        if self.draws is None:
            lower, upper = estimate + critical_value(alpha) * se * np.array([[-1], [1]])
        else:
            lower, upper = percentiles(self.draws @ matrix.T, alpha)
        statistic = (estimate - null) / se
        columns = {"estimate": estimate, "se": se, "statistic": statistic}
        return pd.DataFrame(
            {**columns, "p": 2 * ndtr(-abs(statistic)), "lower": lower, "upper": upper}
        )


def check_alpha(alpha: Any) -> float:
    if not (is_number(alpha) and 0 < alpha < 1):
        raise CalmsmError(f"alpha must lie between 0 and 1, such as 0.05; got {alpha!r}.")
    return float(alpha)


def percentiles(draws: Floats, alpha: float) -> Floats:
    return np.quantile(draws, [check_alpha(alpha) / 2, 1 - alpha / 2], axis=0)


def critical_value(alpha: float) -> float:
    return float(ndtri(1 - check_alpha(alpha) / 2))
