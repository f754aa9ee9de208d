"""Learners whose probabilities are not those of the data."""

import numpy as np

from calmsm import LearnerWarning
from calmsm.checks import learners
from checks.entry_points import BARE, IPW, Analysis
from checks.table import NO_MODELS, Row


class Inflated:
    """It gives everyone the observed rate, with its odds multiplied by `factor`."""

    def __init__(self, factor):
        self.factor = factor

    def fit(self, columns, response):
        self.odds = self.factor * response.mean() / (1 - response.mean())
        return self

    def predict_proba(self, columns):
        return np.tile([1, self.odds], (len(columns), 1)) / (1 + self.odds)


def learned(role, factor):
    options = {"learner": {role: Inflated(factor)}, "seed": 1, "progress": False}
    return Analysis(censoring="x", options={"fit_weights": options, "emulate_trial": options})


ROWS = [
    Row(
        learners.miscalibrated_learner,
        LearnerWarning,
        f"In the {role} model.*gives {level} a mean probability.*class_weight",
        slip=learned(role, factor),
        correct=learned(role, 1),
        cells={IPW: "As in R, calmsm.ipw takes no learner.", BARE: NO_MODELS},
    )
    for role, level, factor in (("denominator", "a = [01]", 4), ("censoring", "'drops out'", 0.1))
]
