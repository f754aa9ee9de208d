"""Standard errors, intervals and p-values for any function of the coefficients."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri, stdtr, stdtrit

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
    """Intervals are percentiles if there are `draws`, t with degrees of freedom, else normal."""

    cov_type: str
    covariance: Floats
    draws: Floats | None = None
    degrees_of_freedom: int | None = None

    def se(self, gradient: Floats) -> Floats:
        return np.sqrt(np.abs(np.einsum("ap,pq,aq->a", gradient, self.covariance, gradient)))

    def linear(self, params: Floats, matrix: Floats, alpha: float, null: Any = 0) -> pd.DataFrame:
        """Estimates, tests and intervals of `matrix @ params`."""
        estimate, se = matrix @ params, self.se(matrix)
        if self.draws is None:
            margin = critical_value(alpha, self.degrees_of_freedom) * se
            lower, upper = estimate - margin, estimate + margin
        else:
            lower, upper = percentiles(self.draws @ matrix.T, alpha)
        statistic = (estimate - null) / se
        columns = {"estimate": estimate, "se": se, "statistic": statistic}
        p = p_value(statistic, self.degrees_of_freedom)
        return pd.DataFrame({**columns, "p": p, "lower": lower, "upper": upper})


def check_alpha(alpha: Any) -> float:
    if not (is_number(alpha) and 0 < alpha < 1):
        raise CalmsmError(f"alpha must lie between 0 and 1, such as 0.05; got {alpha!r}.")
    return float(alpha)


def percentiles(draws: Floats, alpha: float) -> Floats:
    return np.quantile(draws, [check_alpha(alpha) / 2, 1 - alpha / 2], axis=0)


def critical_value(alpha: float, degrees_of_freedom: Any = None) -> Any:
    level = 1 - check_alpha(alpha) / 2
    return float(ndtri(level)) if degrees_of_freedom is None else stdtrit(degrees_of_freedom, level)


def p_value(statistic: Floats, degrees_of_freedom: Any = None) -> Floats:
    tail = -np.abs(statistic)
    return 2 * (ndtr(tail) if degrees_of_freedom is None else stdtr(degrees_of_freedom, tail))
