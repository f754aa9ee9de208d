"""Maximum likelihood and a learner, each with and without calibration, on the paper's design.

    python benchmarks/learners.py [COHORTS]

The cohorts have 500 patients and dropout. With transformed covariates the parametric models are
wrong. Only the full run is saved for the manual.
"""

import sys
import warnings

import numpy as np
from analyses import PAPER_MSM, paper_weights
from report import publish
from sklearn.ensemble import HistGradientBoostingClassifier
from threadpoolctl import threadpool_limits

import calmsm

SEED, COHORTS, PATIENTS, TRUTH = 2027, 300, 500, np.array([10, 20])
LEARNER = HistGradientBoostingClassifier(max_iter=30, learning_rate=0.2, max_depth=2, max_bins=32)
WEIGHTS = ("maximum likelihood", "calibrated", "learner", "learner, calibrated")


def results(transformed: bool, cohort: int) -> np.ndarray:
    """For each kind of weights, both effects' errors and whether their intervals cover."""
    data = calmsm.datasets.simulate_paper(
        PATIENTS, dropout=True, transformed=transformed, seed=[SEED, cohort]
    )
    learned = paper_weights(data, learner=LEARNER, seed=cohort, calibrate=False, progress=False)
    # As initial=, the learner's weights are calibrated as with learner=, with no second fit.
    calls = [{"calibrate": False}, {}, None, {"initial": learned.initial}]
    found = np.full((len(WEIGHTS), 2, 2), np.nan)
    for row, options in enumerate(calls):
        try:
            weights = learned if options is None else paper_weights(data, **options)
            table = calmsm.fit_msm(PAPER_MSM, weights).tidy()[1:]
        except calmsm.CalmsmError:
            continue
        found[row] = table["estimate"] - TRUTH, (table["lower"] < TRUTH) & (table["upper"] > TRUTH)
    return found


def pair(values: np.ndarray) -> str:
    return "{:.2f}, {:.2f}".format(*(np.round(values, 2) + 0))


if __name__ == "__main__":
    warnings.simplefilter("ignore", calmsm.CalmsmWarning)
    cohorts, rows = int(sys.argv[1]) if sys.argv[1:] else COHORTS, []
    for transformed in (False, True):
        with threadpool_limits(1):
            every = np.array([results(transformed, cohort) for cohort in range(cohorts)])
        for weights, found in zip(WEIGHTS, every.swapaxes(0, 1)):
            errors, covers = found[~np.isnan(found[:, 0, 0])].swapaxes(0, 1)
            figures = errors.mean(axis=0), np.sqrt(np.mean(errors**2, axis=0)), covers.mean(axis=0)
            covariates = "transformed" if transformed else "correct"
            rows.append([covariates, weights, *map(pair, figures), str(cohorts - len(errors))])
    header = ["Covariates", "Weights", "Bias", "RMSE", "Coverage", "No fit"]
    publish("learners", header, rows, save=cohorts == COHORTS)
