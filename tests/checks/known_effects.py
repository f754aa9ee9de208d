"""A simulated cohort whose effects are known, for following the remedies that checks name."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
from scipy.special import expit

import calmsm

KEYS = {"id": "id", "time": "visit"}
MODEL = "a ~ x + v + lag(a, fill=0)"
STARTS = {"denominator": "started ~ x + v", "assignment": "initiation"}
ARMS = {"always": 1, "never": 0}
# On y, of the row's own a and b. The previous a lowers x by 0.5, and so y too.
EFFECT_OF_A = -1.0
EFFECT_OF_B = 2.0
EFFECT_OF_EARLIER_A = -0.5


def cohort(patients=1_500, seed=0):
    """Three visits of x, then the treatments a, b and started, then y. The covariate v is fixed."""
    return _cohort(patients, seed).copy()


@cache
def _cohort(patients, seed):
    random = np.random.default_rng(seed)
    v = random.normal(size=patients)
    sex = random.integers(2, size=patients)
    age = random.uniform(30, 70, patients)
    a = np.zeros(patients)
    started = np.zeros(patients)
    visits = []
    for visit in range(3):
        x = EFFECT_OF_EARLIER_A * a + random.normal(size=patients)
        a = 1.0 * (random.random(patients) < expit(0.5 * x + 0.5 * v))
        b = 1.0 * (random.random(patients) < expit(0.6 * x))
        started = np.maximum(started, random.random(patients) < expit(0.5 * x - 1))
        y = x + v + EFFECT_OF_A * a + EFFECT_OF_B * b + 0.3 * random.normal(size=patients)
        fixed = {"id": np.arange(patients), "v": v, "sex": sex, "age0": age}
        row = {"visit": visit, "age": age + visit, "x": x, "a": a, "b": b, "started": started}
        visits.append(pd.DataFrame(fixed | row | {"y": y, "only_a": y - EFFECT_OF_B * b}))
    return pd.concat(visits).sort_values(["id", "visit"], ignore_index=True)


def with_deaths(data):
    """The cohort until death, which has a probability of 0.2 at each visit, whatever is done."""
    data = data.assign(death=1 * (np.random.default_rng(5).random(len(data)) < 0.2))
    return data[data.groupby("id")["death"].cumsum() == data["death"]].reset_index(drop=True)


def by_patient(data, name, summary):
    return data.groupby("id")[name].transform(summary)


def disguised(data):
    """The same cohort in another order, with other labels, units and origins."""
    data = data.sample(frac=1, random_state=3)
    labels = "p" + (data["id"] * 7_919 % 10_007).astype(str)
    return data.assign(id=labels, v=1e4 * data["v"] + 1e6, x=data["x"] / 1e3, y=50 - data["y"])


def weights(data, **options):
    return calmsm.fit_weights(data, **KEYS | {"denominator": MODEL} | options)


def trial(data, **options):
    return calmsm.emulate_trial(data, **KEYS | {"denominator": MODEL, "strategies": ARMS} | options)


def said(call, *arguments, **options):
    """The text of the warnings that a call gives."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call(*arguments, **options)
    return "\n".join(str(each.message) for each in caught)
