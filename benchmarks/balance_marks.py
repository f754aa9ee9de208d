"""How often balance marks a term: falsely under correct models, and rightly under wrong ones.

    python benchmarks/balance_marks.py [COHORTS]

It takes about 100 seconds on one core. Only the full run is saved for the manual.
"""

import sys
import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd
from report import publish
from scipy.special import expit

import calmsm
from calmsm.reporting.balance_marks import with_marks

SEED = 2029
COHORTS = 100
PATIENTS = 1000
VISITS = 5
LEAVING = (5, 10, 25, 100, 400)
# The log odds ratio of leaving, for a standard deviation of the omitted confounder u.
STRENGTH = 0.5
TERMS = "x + u + rare + skewed + I(x^2)"
KEYS = {"id": "id", "time": "visit"}


def simulate(leaving: int, strength: float, seed: list[int]) -> pd.DataFrame:
    """Full records, in which x and, with this `strength`, u make about `leaving` patients leave.

    The other terms do nothing. One of them is fixed at entry.
    """
    random = np.random.default_rng(seed)
    shape = (PATIENTS, VISITS)
    x = random.normal(size=shape)
    u = random.normal(size=shape)
    risk = 0.5 * x + strength * u
    hazard = 1 - (1 - leaving / PATIENTS) ** (1 / (VISITS - 1))
    offset = np.log(hazard / (1 - hazard)) - risk.var() / 2 * (1 - 2 * hazard)
    leaves = random.random(shape) < expit(offset + risk)
    leaves[:, -1] = False
    columns = {
        "id": np.arange(PATIENTS).repeat(VISITS),
        "visit": np.tile(np.arange(VISITS), PATIENTS),
        "x": x,
        "u": u,
        "rare": (random.random(PATIENTS) < 0.1).repeat(VISITS) * 1,
        "skewed": random.lognormal(size=shape),
        "a": (random.random(shape) < expit(0.5 * x)) * 1,
        "leaves": leaves * 1,
        "has_left": (leaves.cumsum(axis=1) > 0) * 1,
    }
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()})


def fits(data: pd.DataFrame) -> Iterator[tuple[str, str, calmsm.Weights | calmsm.Trial]]:
    """To leave is to drop out of a cohort, or to start treatment under the strategy "never"."""
    followed = data[data.groupby("id")["leaves"].cumsum() == data["leaves"]]
    models = {"denominator": "a ~ x", "censoring": "leaves ~ x", "penalty": "auto"}
    yield "fit_weights", "censoring", calmsm.fit_weights(followed, **KEYS, **models)
    trial = calmsm.emulate_trial(
        data[data["visit"] < VISITS - 1],
        **KEYS,
        strategies={"never": 0},
        denominator="has_left ~ x",
        assignment="initiation",
    )
    yield "emulate_trial", "treatment", trial


def marks(leaving: int, strength: float, cohorts: int) -> pd.DataFrame:
    """Every value of every cohort's tables. A cohort whose models have no fit is left out."""
    tables = []
    for cohort in range(cohorts):
        try:
            fitted = list(fits(simulate(leaving, strength, [SEED, leaving, cohort])))
        except calmsm.CalmsmError:
            continue
        for function, process, weights in fitted:
            for by_visit in (False, True):
                table = weights.balance(by_visit, terms=TERMS, process=process)
                table = with_marks(table.assign(function=function, by_visit=by_visit))
                tables.append(table.assign(cohort=cohort))
    return pd.concat(tables).dropna(subset="calibrated")


def figures(correct: pd.DataFrame, wrong: pd.DataFrame) -> list[float]:
    """Shares of values that three rules mark, then of tables with any mark, then the power."""
    size = correct["calibrated"].abs()
    by_count = size > np.maximum(0.1, 2 / np.sqrt(correct["leaving"]))
    omitted = wrong[wrong["term"] == "u"]
    return [
        (size > 0.1).mean(),
        by_count.mean(),
        correct["imbalanced"].mean(),
        correct.groupby("cohort")["imbalanced"].any().mean(),
        omitted.groupby("cohort")["imbalanced"].any().mean(),
    ]


if __name__ == "__main__":
    warnings.simplefilter("ignore", calmsm.CalmsmWarning)
    cohorts = int(sys.argv[1]) if sys.argv[1:] else COHORTS
    found = {}
    for leaving in LEAVING:
        correct = marks(leaving, 0, cohorts).groupby(["function", "by_visit"])
        wrong = marks(leaving, STRENGTH, cohorts).groupby(["function", "by_visit"])
        for key, own in correct:
            found[(*key, leaving)] = figures(own, wrong.get_group(key))
    rows = [
        [
            function,
            "by visit" if by_visit else "pooled",
            str(leaving),
            *map("{:.1%}".format, shares),
        ]
        for (function, by_visit, leaving), shares in sorted(found.items())
    ]
    header = ["Function", "Table", "Leave", "Above 0.1", "Above 2/√leaving", "Marked"]
    header += ["Tables with a mark", "Power"]
    publish("balance_marks", header, rows, save=cohorts == COHORTS)
