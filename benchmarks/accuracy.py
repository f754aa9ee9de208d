"""The error of each kind of weights, and the coverage of each kind of interval, by cohort size.

    python benchmarks/accuracy.py [COHORTS]

Only the full run, of 1,000 cohorts a cell, is saved for the manual. It takes about 45 minutes
of CPU time. Every fourth cohort is also resampled.
"""

import sys
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from analyses import COX_MSM, PAPER_MSM, hiv_weights, paper_weights
from joblib import Parallel, delayed
from report import publish

import calmsm

SEED, COHORTS, REPLICATES, SIZES = 2026, 1000, 200, (60, 150, 500)
DESIGNS = ["Right covariates", "Transformed covariates", "Final outcome", "Survival (Cox)"]
WEIGHTS: dict[str, dict[str, Any]] = {
    "maximum likelihood": {"calibrate": False},
    "exact": {},
    "auto": {"penalty": "auto"},
}
FOR_A_FINAL_OUTCOME: dict[str, dict[str, Any]] = {
    "auto, outcome_at='every'": {"penalty": "auto", "outcome_at": "every"},
    "maximum likelihood, truncate=0.01": {"calibrate": False, "truncate": 0.01},
}
INTERVALS = ["cr3", "robust", "stacked", "bootstrap", "jackknife"]


def attempt(call: Callable[..., Any], *args: Any, **options: Any) -> Any:
    try:
        return call(*args, **options)
    except calmsm.CalmsmError:
        return None


def simulate(design: str, n: int, cohort: int) -> Any:
    seed = [SEED, DESIGNS.index(design), n, cohort]
    if design == "Survival (Cox)":
        return calmsm.datasets.simulate_hiv(n, seed=seed)
    transformed = design == "Transformed covariates"
    data = calmsm.datasets.simulate_paper(n, dropout=True, transformed=transformed, seed=seed)
    if design == "Final outcome":
        data["y"] = data["y"].where(data["visit"] == 10)
    return data


def weigh(design: str, data: Any, options: dict[str, Any]) -> calmsm.Weights:
    if design == "Survival (Cox)":
        return hiv_weights(data, **options)
    final = {"outcome_at": "final"} if design == "Final outcome" else {}
    return paper_weights(data, **final | options)


def one_cohort(design: str, n: int, cohort: int) -> dict[str, np.ndarray]:
    """For each weighting, and each interval under "auto": the errors, coverage and width."""
    warnings.simplefilter("ignore", calmsm.CalmsmWarning)
    data, is_cox, fits = simulate(design, n, cohort), design == "Survival (Cox)", {}
    formula = COX_MSM if is_cox else PAPER_MSM
    for name, options in (WEIGHTS | FOR_A_FINAL_OUTCOME if "Final" in design else WEIGHTS).items():
        if (weights := attempt(weigh, design, data, options)) is None:
            continue
        fits[name] = attempt(calmsm.fit_msm, formula, weights, missing="drop")
        if name != "auto" or (fit := fits[name]) is None:
            continue
        fits[fit.cov_type] = fit
        for kind in () if is_cox else ("robust", "stacked"):
            fits[kind] = attempt(calmsm.fit_msm, formula, weights, missing="drop", cov_type=kind)
        if cohort % 4 == 0:
            fits["bootstrap"] = attempt(fit.bootstrap, REPLICATES, seed=cohort, progress=False)
            fits["jackknife"] = attempt(fit.jackknife, seed=cohort, progress=False)
    terms, truth = map(list, zip(*data.attrs["truth"].items()))
    results = {}
    for name, fit in fits.items():
        if fit is not None and set(terms) <= set(fit.params.index):
            lower, upper = fit.conf_int().loc[terms].to_numpy().T
            covers = (lower <= truth) & (truth <= upper)
            results[name] = np.array([fit.params[terms] - truth, covers, upper - lower])
    return results


def pair(values: Any, digits: int = 2) -> str:
    return ", ".join(f"{value:.{digits}f}" for value in values)


def error_rows(results: list[dict[str, np.ndarray]]) -> list[list[str]]:
    rows = []
    for name in WEIGHTS | FOR_A_FINAL_OUTCOME:
        if found := [each[name] for each in results if name in each]:
            error, covered, _ = np.transpose(found, (1, 0, 2))
            spread = pair(error.mean(axis=0)), pair(np.sqrt((error**2).mean(axis=0)))
            rows.append(
                [name, str(len(results) - len(found)), *spread, pair(100 * covered.mean(0), 1)]
            )
        elif name in WEIGHTS:
            rows.append([name, str(len(results)), "", "", ""])
    return rows


def coverage_cells(results: list[dict[str, np.ndarray]]) -> list[str]:
    cells = []
    for kind in INTERVALS:
        found = [each[kind][1] for each in results if kind in each]
        cells.append(f"{pair(100 * np.mean(found, axis=0), 1)} ({len(found)})" if found else "")
    return cells


if __name__ == "__main__":
    cohorts, errors, coverage = int(sys.argv[1]) if sys.argv[1:] else COHORTS, [], []
    for design in DESIGNS:
        for n in SIZES:
            results = Parallel(n_jobs=-1)(delayed(one_cohort)(design, n, c) for c in range(cohorts))
            errors += [[design, str(n), *row] for row in error_rows(results)]
            coverage.append([design, str(n), *coverage_cells(results)])
            print(*coverage[-1], file=sys.stderr)
    header = [
        "Design",
        "Patients",
        "Weights",
        "No estimate",
        "Bias",
        "RMSE",
        "Default interval (%)",
    ]
    publish("accuracy", header, errors, save=cohorts == COHORTS)
    publish("coverage", ["Design", "Patients", *INTERVALS], coverage, save=cohorts == COHORTS)
