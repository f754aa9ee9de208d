"""A linear model with a working correlation within patients, estimated as R's geepack does."""

from dataclasses import dataclass

import numpy as np

from calmsm.arrays import Floats, Ints
from calmsm.models.working_correlations import STRUCTURES, Clusters

CORRELATIONS = ("independence", *STRUCTURES)
_ITERATIONS = 100


@dataclass(frozen=True, eq=False)
class GEEFit:
    params: Floats
    covariance: Floats
    residuals: Floats
    converged: bool


@np.errstate(all="ignore")
def fit_gee(
    response: Floats, columns: Floats, patient: Ints, wave: Ints, structure: str, weights: Floats
) -> GEEFit:
    """Rows are sorted by patient and `wave`, the rank of their time. `weights` are precisions."""
    clusters, root = Clusters(patient, wave), np.sqrt(weights)
    scaled: Floats = columns * weights
    params: Floats = np.linalg.lstsq(scaled @ columns.T, scaled @ response, rcond=None)[0]
    residuals = response - params @ columns
    converged = structure == "independence" or clusters.sizes.max() == 1
    if not converged:
        working = STRUCTURES[structure](clusters, weights)
        for _ in range(_ITERATIONS):
            spread = np.sqrt(np.average(residuals**2, weights=weights))
            try:
                scaled = working.solve(residuals / spread, columns * root) * root
                step: Floats = np.linalg.solve(scaled @ columns.T, scaled @ residuals)
            except np.linalg.LinAlgError:
                break
            params += step
            residuals -= step @ columns
            converged = np.abs(step).max(initial=0) <= 1e-11 * spread
            if converged or not np.isfinite(step).all():
                break
    covariance = np.full((len(columns), len(columns)), np.nan)
    if converged:
        influence = np.linalg.pinv(scaled @ columns.T) @ clusters.sums(scaled * residuals)
        covariance = influence @ influence.T
    return GEEFit(params, covariance, residuals, bool(converged))
