"""Small simulated cohorts for the table of checks. Each call gives a frame of its own."""

from functools import cache

import numpy as np
import pandas as pd

PATIENTS = 300
VISITS = 4


def cohort():
    """A row per patient and visit, from 0, until death, a transplant, dropout or the last visit.

    ======================  ================================================================
    id, visit, start, stop  the patient, the visit and its interval
    sex, x                  a baseline covariate and a time-varying confounder
    a, started              a treatment that is chosen at every visit, and one that stays on
    y                       a continuous outcome
    death, transplant       terminal events, which `status` codes as 1 and 2
    lost                    the flag of dropout
    w                       unremarkable weights from elsewhere
    ======================  ================================================================
    """
    return _cohort().copy()


@cache
def _cohort():
    random = np.random.default_rng(1)
    rows = PATIENTS * VISITS
    data = pd.DataFrame({"id": np.arange(rows) // VISITS, "visit": np.arange(rows) % VISITS})
    data["start"] = data["visit"]
    data["stop"] = data["visit"] + 1
    data["sex"] = random.integers(2, size=PATIENTS)[data["id"]]
    data["x"] = random.normal(size=rows)
    data["a"] = (data["x"] / 2 + random.logistic(size=rows) > 0) * 1
    data["started"] = (data["x"] / 2 + random.logistic(size=rows) > 1) * 1
    data["started"] = data.groupby("id")["started"].cummax()
    data["y"] = data["x"] - data["a"] + random.normal(size=rows)
    data["w"] = random.uniform(0.5, 1.5, rows)
    end = random.choice(4, rows, p=[0.78, 0.08, 0.06, 0.08])
    data["death"] = (end == 1) * 1
    data["transplant"] = (end == 2) * 1
    data["status"] = data["death"] + 2 * data["transplant"]
    data["lost"] = (end == 3) * 1
    has_ended = pd.Series(end > 0).groupby(data["id"]).shift(fill_value=False)
    return data[~has_ended.groupby(data["id"]).cummax()].reset_index(drop=True)


def first_visit():
    """The cohort's first visit alone: a row per patient."""
    return cohort().query("visit == 0").copy()


def changed(base=cohort, **columns):
    """A cohort with other columns, which are given as to `DataFrame.assign`."""
    return lambda: base().assign(**columns)


def noise(data):
    """A standard normal value for each row, the same at every call."""
    return np.random.default_rng(2).normal(size=len(data))
