"""Standard errors, intervals and p-values for any function of the coefficients."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from calmsm.arrays import Floats
from calmsm.errors import CalmsmError
from calmsm.messages import is_number

COV_TYPES = {
    "cr3": "cr3 (bias-corrected sandwich, clustered by {}; weights taken as known)",
    "cr3-t": "cr3-t (the cr3 sandwich, clustered by {}, with t intervals on estimated df)",
    "robust": "robust (sandwich, clustered by {}; weights taken as known)",
    "stacked": "stacked (sandwich of the weight models, calibration and MSM, clustered by {})",
}


@dataclass(frozen=True, eq=False)
class Inference:
    """The covariance is `shares @ shares.T`, for the coefficients of the orthonormal columns."""

    cov_type: str
    shares: Floats
    # The bootstrap's coefficients, a row per replicate.
    draws: Floats | None = None

    @classmethod
    def of_draws(cls, draws: Floats) -> "Inference":
        return cls("bootstrap", (draws - draws.mean(axis=0)).T / np.sqrt(len(draws) - 1), draws)

    @cached_property
    def covariance(self) -> Floats:
        return self.shares @ self.shares.T

    def se(self, gradient: Floats) -> Floats:
        return np.sqrt(np.abs(np.einsum("ap,pq,aq->a", gradient, self.covariance, gradient)))

    def df(self, gradient: Floats) -> Floats:
        """Satterthwaite's, from how unevenly the clusters share each variance."""
        if self.cov_type != "cr3-t":
            return np.full(len(gradient), np.inf)
        clusters, df = self.shares.shape[1], []
        for row, se in zip(gradient, self.se(gradient)):
            unevenness = np.sum((row @ self.shares / (se or 1)) ** 4) - 1 / clusters
            df.append(2 / max(unevenness, 2 / (clusters - 1)))
        return np.array(df)

    def linear(self, params: Floats, matrix: Floats, alpha: float, null: Any = 0) -> pd.DataFrame:
        """Estimates, tests and intervals of `matrix @ params`."""
        estimate, se, df = matrix @ params, self.se(matrix), self.df(matrix)
        if self.draws is None:
            lower, upper = estimate + critical_value(alpha, df) * se * np.array([[-1], [1]])
        else:
            lower, upper = percentiles(self.draws @ matrix.T, alpha)
        statistic = (estimate - null) / se
        columns = {"estimate": estimate, "se": se, "statistic": statistic, "df": df}
        return pd.DataFrame(
            {**columns, "p": _two_sided(statistic, df), "lower": lower, "upper": upper}
        )


def check_alpha(alpha: Any) -> float:
    if not (is_number(alpha) and 0 < alpha < 1):
        raise CalmsmError(f"alpha must lie between 0 and 1, such as 0.05; got {alpha!r}.")
    return float(alpha)


def percentiles(draws: Floats, alpha: float) -> Floats:
    return np.quantile(draws, [check_alpha(alpha) / 2, 1 - alpha / 2], axis=0)


def critical_value(alpha: float, df: Floats) -> Floats:
    from scipy.special import ndtri, stdtrit

    level = 1 - check_alpha(alpha) / 2
    return np.where(np.isinf(df), ndtri(level), stdtrit(df, level))


def _two_sided(statistic: Floats, df: Floats) -> Floats:
    from scipy.special import ndtr, stdtr

    return 2 * np.where(np.isinf(df), ndtr(-np.abs(statistic)), stdtr(df, -np.abs(statistic)))
