"""Whether sensitivity(), at the true strength of a hidden confounder, recovers a known effect.

    python benchmarks/hidden_confounder.py [COHORTS]

Only the full run is saved for the manual.
"""

import sys

import numpy as np
import pandas as pd
from report import publish
from scipy.special import expit

import calmsm

SEED, COHORTS, PATIENTS, VISITS, GROUPS = 2028, 400, 500, 4, 20
EFFECT, SHIFT = 1.5, 0.5


def simulate(strength: float, seed: list[int]) -> pd.DataFrame:
    """At each visit a hidden u drives treatment, and adds to every later outcome.

    It is a mixture of two normals, chosen so that the treated have a mean of u that is SHIFT
    higher whatever their measured history, and so that the denominator model is right.
    """
    random, n = np.random.default_rng(seed), PATIENTS
    a, x, present = np.zeros(n), random.normal(size=n), np.ones(n, dtype=bool)
    total, rows = x.copy(), []
    for visit in range(VISITS + 1):
        if visit:
            present &= random.random(n) < expit(2.5 + 0.5 * x)
            logit = -0.5 + a + 0.7 * x
            chance = expit(logit)
            u = SHIFT * ((random.random(n) < chance) - chance) + random.normal(size=n)
            a = (random.random(n) < expit(logit + SHIFT * u + SHIFT**2 * (chance - 0.5))) * 1.0
            x = random.normal(size=n) - 0.5 * a
            total += (EFFECT + 0.5) * a + x + strength / SHIFT * u
        row = {"id": range(n), "visit": visit, "a": a, "x": x, "y": total + random.normal(size=n)}
        rows.append(pd.DataFrame(row)[present])
    return pd.concat(rows, ignore_index=True)


def results(strength: float, cohort: int) -> list[pd.Series]:
    """Uncorrected; then corrected, with the default errors and with the jackknife."""
    weights = calmsm.fit_weights(
        simulate(strength, [SEED, cohort]),
        id="id",
        time="visit",
        baseline=0,
        numerator="a ~ lag(a)",
        denominator="a ~ lag(a) + lag(x)",
        censoring="~ x",
    )
    fit = calmsm.fit_msm("y ~ cum(a)", weights)
    resampled = fit.jackknife(GROUPS, seed=cohort, progress=False)
    tables = fit.sensitivity(0), fit.sensitivity(strength), resampled.sensitivity(strength)
    return [table.iloc[1] for table in tables]


if __name__ == "__main__":
    cohorts, rows = int(sys.argv[1]) if sys.argv[1:] else COHORTS, []
    for strength in (0.5, -1.5):
        every = zip(*(results(strength, cohort) for cohort in range(cohorts)))
        for name, found in zip(("uncorrected", "corrected", "corrected, jackknife"), every):
            table = pd.DataFrame(found)
            errors = table["estimate"] - EFFECT
            covers = (table["lower"] < EFFECT) & (table["upper"] > EFFECT)
            figures = errors.mean(), errors.std(), table["se"].mean(), covers.mean()
            rows.append([f"{strength:g}", name, *(f"{each:.3f}" for each in figures)])
    header = ["True strength", "Estimate", "Bias", "SD", "Mean SE", "Coverage"]
    publish("hidden_confounder", header, rows, save=cohorts == COHORTS)
