"""How often each kind of 95% interval covers the true effect, under calibrated weights.

    python benchmarks/interval_coverage.py [COHORTS]

Half of the cohorts are also bootstrapped. Only the full run, of 1,000, is saved for the manual.
"""

import sys
import warnings

import numpy as np
from analyses import COX_MSM, PAPER_MSM, hiv_weights, paper_weights
from joblib import Parallel, delayed
from report import publish

import calmsm

SEED, COHORTS, REPLICATES = 2026, 1000, 400
SANDWICHES = ["cr3", "robust", "stacked"]
DESIGNS = ["Paper, no dropout", "Paper, dropout", "Survival, pooled cloglog", "Survival, Cox"]


def intervals(design: int, cohort: int, resample: bool) -> dict[str, np.ndarray]:
    """For each kind of interval, whether it covers each true effect, and its width."""
    warnings.simplefilter("ignore", calmsm.CalmsmWarning)
    seed, options = [SEED, min(design, 2), cohort], {}
    try:
        if design < 2:
            data = calmsm.datasets.simulate_paper(500, dropout=design == 1, seed=seed)
            weights, formula = paper_weights(data, dropout=design == 1), PAPER_MSM
        else:
            data = calmsm.datasets.simulate_hiv(1000, seed=seed)
            weights, formula = hiv_weights(data), COX_MSM
        if design == 2:
            formula, options = (
                "death ~ ns(visit, 2) + art",
                {"family": "binomial", "link": "cloglog"},
            )
        kinds = ["robust"] if design == 3 else SANDWICHES
        fits = {kind: calmsm.fit_msm(formula, weights, cov_type=kind, **options) for kind in kinds}
    except calmsm.CalmsmError:
        return {}
    if resample:
        fits["bootstrap"] = fits["robust"].bootstrap(REPLICATES, seed=cohort, progress=False)
    terms, truth = zip(*data.attrs["truth"].items())
    limits = {kind: fit.conf_int().loc[list(terms)].to_numpy().T for kind, fit in fits.items()}
    return {
        kind: np.array([(lower <= truth) & (truth <= upper), upper - lower])
        for kind, (lower, upper) in limits.items()
    }


if __name__ == "__main__":
    cohorts, rows = int(sys.argv[1]) if sys.argv[1:] else COHORTS, []
    for design, name in enumerate(DESIGNS):
        jobs = (delayed(intervals)(design, cohort, cohort % 2 == 0) for cohort in range(cohorts))
        results = Parallel(n_jobs=-1)(jobs)
        for kind in [*SANDWICHES, "bootstrap"]:
            if found := [each[kind] for each in results if kind in each]:
                covered, width = np.transpose(found, (1, 0, 2))
                coverage = ", ".join(f"{100 * share:.1f}" for share in covered.mean(axis=0))
                widths = ", ".join(f"{value:.2f}" for value in np.median(width, axis=0))
                rows.append([name, kind, str(len(found)), coverage, widths])
    header = ["Design", "Interval", "Cohorts", "Coverage (%)", "Median width"]
    publish("coverage", header, rows, save=cohorts == COHORTS)
