"""How often the check of a learner's probabilities warns, for sound learners and for others.

    python benchmarks/learner_check.py [COHORTS]

It needs scikit-learn, and takes about three minutes. Only the full run is saved for the manual.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from report import publish
from scipy.special import expit
from sklearn.ensemble import HistGradientBoostingClassifier, RandomForestClassifier
from sklearn.linear_model import LogisticRegression

import calmsm

SEED = 2030
COHORTS = 20
SIZES = (200, 1000, 5000)
# Intercepts that treat about a half and about a twentieth of the patients.
INTERCEPTS = (0, -3.3)
LEARNERS = {
    "Logistic": LogisticRegression(),
    "Forest, leaves of 25": RandomForestClassifier(20, min_samples_leaf=25),
    "Boosting, depth 2": HistGradientBoostingClassifier(max_depth=2, max_iter=40),
    "Boosting, untuned": HistGradientBoostingClassifier(),
    "Logistic, balanced classes": LogisticRegression(class_weight="balanced"),
    "Logistic, class weight 2": LogisticRegression(class_weight={1: 2}),
    "Logistic, C = 0.0001": LogisticRegression(C=1e-4),
}


def simulate(patients: int, intercept: float, cohort: int) -> pd.DataFrame:
    random = np.random.default_rng([SEED, patients, cohort])
    data = pd.DataFrame(random.normal(size=(patients, 3)), columns=["x", "z", "other"])
    logit = intercept + 0.9 * data["x"] + 0.3 * data["z"] + 0.3 * data["x"] * data["z"]
    return data.assign(a=1 * (random.random(patients) < expit(logit)))


def warns(learner: object, data: pd.DataFrame) -> bool | None:
    """None if the learner is refused, as it is for a probability of exactly 0 or 1."""
    options = {"learner": learner, "folds": 3, "seed": 1, "progress": False, "calibrate": False}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            calmsm.fit_weights(data, denominator="a ~ x + z + other", **options)
        except calmsm.CalmsmError:
            return None
    return any(each.category is calmsm.LearnerWarning for each in caught)


if __name__ == "__main__":
    cohorts = int(sys.argv[1]) if sys.argv[1:] else COHORTS
    designs = [(size, intercept) for intercept in INTERCEPTS for size in SIZES]
    rows = []
    for name, learner in LEARNERS.items():
        row = [name]
        for design in designs:
            found = [warns(learner, simulate(*design, cohort)) for cohort in range(cohorts)]
            row.append(f"{found.count(True)}/{cohorts - found.count(None)}")
        rows.append(row)
    header = [f"{'Rare' if intercept else 'Common'}, {size:,}" for size, intercept in designs]
    publish("learner_check", ["Learner", *header], rows, save=cohorts == COHORTS)
