"""Repeat Table 2 of Yiu and Su: bias, SD and RMSE of both effects, beside the published RMSE.

    python benchmarks/table2.py [COHORTS]

Only the full run, of 2,500 cohorts a cell, is saved for the manual.
"""

import sys
import warnings

import numpy as np
from analyses import PAPER_MSM, paper_weights
from joblib import Parallel, delayed
from report import publish

import calmsm

SEED, COHORTS, TRUTH = 2026, 2500, np.array([10, 20])
# The paper's RMSEs, by (dropout, transformed, n): maximum likelihood, then calibrated.
PUBLISHED = {
    (False, False, 500): [(0.71, 0.67), (0.63, 0.59)],
    (False, False, 1000): [(0.51, 0.56), (0.48, 0.47)],
    (False, False, 2500): [(0.34, 0.40), (0.31, 0.33)],
    (False, True, 500): [(1.68, 1.19), (0.53, 0.52)],
    (False, True, 1000): [(1.60, 1.49), (0.43, 0.44)],
    (False, True, 2500): [(2.21, 2.11), (0.34, 0.38)],
    (True, False, 500): [(1.19, 1.01), (1.12, 0.95)],
    (True, False, 1000): [(0.99, 0.81), (0.85, 0.72)],
    (True, False, 2500): [(0.69, 0.63), (0.59, 0.51)],
    (True, True, 500): [(2.15, 1.46), (0.95, 0.79)],
    (True, True, 1000): [(1.83, 1.73), (0.76, 0.63)],
    (True, True, 2500): [(2.62, 2.65), (0.57, 0.49)],
}


def errors(dropout: bool, transformed: bool, n: int, cohort: int) -> np.ndarray:
    """Of the maximum-likelihood and the calibrated estimates; NaN where there is none."""
    seed, found = [SEED, dropout, n, cohort], np.full((2, 2), np.nan)
    data = calmsm.datasets.simulate_paper(n, dropout=dropout, transformed=transformed, seed=seed)
    for row, calibrate in enumerate((False, True)):
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", calmsm.CalmsmWarning)
                weights = paper_weights(data, dropout, calibrate=calibrate)
                fit = calmsm.fit_msm(PAPER_MSM, weights, cov_type="robust")
            found[row] = fit.params.to_numpy()[1:] - TRUTH
        except calmsm.CalmsmError:
            pass
    return found


def pair(values: np.ndarray) -> str:
    return "{:.2f}, {:.2f}".format(*(np.round(values, 2) + 0))


if __name__ == "__main__":
    cohorts, rows = int(sys.argv[1]) if sys.argv[1:] else COHORTS, []
    for (dropout, transformed, n), published in PUBLISHED.items():
        jobs = (delayed(errors)(dropout, transformed, n, cohort) for cohort in range(cohorts))
        every = np.array(Parallel(n_jobs=-1)(jobs)).transpose(1, 0, 2)
        cell = ["yes" if dropout else "no", "transformed" if transformed else "correct", str(n)]
        for weights, found, theirs in zip(("ML", "calibrated"), every, published):
            found = found[~np.isnan(found[:, 0])]
            rmse = np.sqrt(np.mean(found**2, axis=0))
            figures = [found.mean(axis=0), found.std(axis=0, ddof=1), rmse, theirs, rmse / theirs]
            rows.append([*cell, weights, *map(pair, figures), str(cohorts - len(found))])
    header = ["Dropout", "Covariates", "n", "Weights", "Bias", "SD", "RMSE", "Paper's RMSE"]
    publish("table2", [*header, "Ratio", "No fit"], rows, save=cohorts == COHORTS)
