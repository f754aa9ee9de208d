"""Two treatments and two causes of dropout with known effects: the bias as the cohort grows.

    python benchmarks/two_of_each.py [COHORTS]

Only the full run, of 1,000 cohorts a cell, is saved for the manual.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from report import publish

import calmsm

SEED, COHORTS, SIZES, VISITS = 2026, 1000, (200, 800, 3200), 3
# a adds 1 directly, and 0.5 through the next x; b adds 2 directly, and -0.5 through the next z.
TRUTH = {"a": 1.0, "b": 2.0, "lag(a, fill=0)": 0.5, "lag(b, fill=0)": -0.5}


def expit(eta: np.ndarray) -> np.ndarray:
    return 1 / (1 + np.exp(-eta))


def simulate(n: int, seed: list[int]) -> pd.DataFrame:
    random, rows = np.random.default_rng(seed), []
    a, b, present = np.zeros(n), np.zeros(n), np.ones(n, dtype=bool)
    frailty = random.normal(size=n)
    for visit in range(1, VISITS + 1):
        x = 0.5 * a + 0.6 * frailty + random.normal(0, 0.8, n)
        z = -0.5 * b + 0.6 * frailty + random.normal(0, 0.8, n)
        a = 1.0 * (random.random(n) < expit(-0.5 + 0.5 * x + a))
        b = 1.0 * (random.random(n) < expit(-0.5 + 0.5 * z + 0.5 * a + b))
        y = a + 2 * b + x + z + frailty + random.normal(size=n)
        lost = random.random(n) < expit(-2.2 + 0.6 * x)
        switched = ~lost & (random.random(n) < expit(-2.2 + 0.6 * z - 0.7 * a))
        columns = {"x": x, "z": z, "a": a, "b": b, "y": y, "lost": lost, "switched": switched}
        rows.append(pd.DataFrame({"id": range(n), "visit": visit, **columns})[present])
        present = present & ~lost & ~switched
    return pd.concat(rows, ignore_index=True)


def errors(n: int, cohort: int) -> np.ndarray:
    warnings.simplefilter("ignore", calmsm.CalmsmWarning)
    data, formula = simulate(n, [SEED, n, cohort]), "y ~ " + " + ".join(TRUTH)
    weights = calmsm.fit_weights(
        data,
        id="id",
        time="visit",
        numerator=["a ~ lag(a, fill=0)", "b ~ a + lag(b, fill=0)"],
        denominator=["a ~ lag(a, fill=0) + x", "b ~ a + lag(b, fill=0) + z"],
        censoring=["lost ~ x", "switched ~ a + z"],
        penalty="auto",
    )
    fits = (
        calmsm.fit_msm(formula, data=data, id="id", time="visit"),
        calmsm.fit_msm(formula, weights),
    )
    return np.array([fit.params.iloc[1:] for fit in fits]) - list(TRUTH.values())


if __name__ == "__main__":
    cohorts, rows = int(sys.argv[1]) if sys.argv[1:] else COHORTS, []
    for n in SIZES:
        found = np.array(Parallel(n_jobs=-1)(delayed(errors)(n, c) for c in range(cohorts)))
        for name, own in zip(("none", "auto"), found.transpose(1, 0, 2)):
            figures = own.mean(axis=0), own.std(axis=0, ddof=1) / np.sqrt(cohorts)
            rows.append([str(n), name, *(", ".join(f"{v:.3f}" for v in f) for f in figures)])
    header = ["Patients", "Weights", "Bias", "Monte Carlo SE"]
    publish("two_of_each", header, rows, save=cohorts == COHORTS)
