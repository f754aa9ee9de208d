"""Rubin's rules, as in R's mitools. Arrays have a row for each imputed data set."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from calmsm.arrays import Floats
from calmsm.inference.hypotheses import wald_test, whitening
from calmsm.inference.intervals import Estimate, Scale


@dataclass(frozen=True, eq=False)
class PooledEstimate(Estimate):
    """`missing_information` is the fraction of the information that missing values took away."""

    missing_information: Floats = field(kw_only=True)


@np.errstate(divide="ignore", invalid="ignore")
def rubins_rules(estimates: Floats, variances: Floats, df_complete: float) -> PooledEstimate:
    """A finite `df_complete` gives Barnard and Rubin's degrees of freedom for small samples."""
    count = len(estimates)
    within = variances.mean(axis=0)
    between = (estimates - estimates[0]).var(axis=0, ddof=1)
    added = (1 + 1 / count) * between
    fraction = np.where(added == 0, 0, added / (within + added))
    df = (count - 1) / fraction**2
    if np.isfinite(df_complete):
        seen = np.where(added == 0, 1, within / (within + between))
        df = 1 / (1 / df + (df_complete + 3) / ((df_complete + 1) * df_complete * seen))
    missing = fraction + (1 - fraction) * 2 / (df + 3)
    return PooledEstimate(estimates.mean(axis=0), within + added, df, missing_information=missing)


def pooled_covariance(estimates: Floats, covariances: Floats) -> Floats:
    """The whole matrix, of which `rubins_rules` gives the diagonal."""
    return np.asarray(covariances.mean(axis=0) + (1 + 1 / len(estimates)) * np.cov(estimates.T))


@np.errstate(all="ignore")
def pooled_columns(
    estimates: Floats, errors: Floats, df_complete: float, alpha: float, scale: Scale
) -> Floats:
    """The estimate, its standard error and the ends of its confidence interval, as four rows.

    Ratios are pooled as logs where all are positive. All else is pooled as it is, so that
    differences add up.
    """
    pooled = rubins_rules(estimates, errors**2, df_complete)
    if scale != Scale("log"):
        return np.array([pooled.value, pooled.se, *pooled.confidence_interval(alpha, scale)])
    logs = rubins_rules(np.log(estimates), (errors / estimates) ** 2, df_complete)
    ratio = np.exp(logs.value)
    as_logs = [ratio, ratio * logs.se, *np.exp(logs.confidence_interval(alpha))]
    as_they_are = [pooled.value, pooled.se, *pooled.confidence_interval(alpha)]
    return np.where((estimates > 0).all(axis=0), as_logs, as_they_are)


def pooled_wald_test(distances: Floats, within: Floats, rank: int, df_complete: float) -> Any:
    """The D1 test of Li, Raghunathan and Rubin (1991), from a row for each imputed data set.

    `within` is the mean of the data sets' covariance matrices.
    """
    count = len(distances)
    whitened = (distances - distances[0]) @ whitening(within, rank)
    # The mean relative increase in variance that is due to the missing values.
    increase = (1 + 1 / count) * whitened.var(axis=0, ddof=1).mean()
    size = rank * (count - 1)
    with np.errstate(divide="ignore", over="ignore"):
        if size > 4:
            df = 4 + (size - 4) * (1 + (1 - 2 / size) / increase) ** 2
        else:
            df = size * (1 + 1 / rank) * (1 + 1 / increase) ** 2 / 2
    if np.isfinite(df_complete):
        # Barnard and Rubin's correction for small samples.
        observed = (df_complete + 1) / (df_complete + 3) * df_complete / (1 + increase)
        df = 1 / (1 / df + 1 / observed)
    # SciPy's F distribution is not reliable with more degrees of freedom than these.
    return wald_test(distances.mean(axis=0), (1 + increase) * within, rank, min(float(df), 1e9))
