"""Simulated cohorts with known risks, and a plain implementation of a trial's weights."""

import warnings

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.special import expit

import calmsm
from calmsm.engine.pipeline import Scheme
from calmsm.reporting.balance import account_of

ARMS = {"on": 1, "off": 0}
NAIVE = "lag(a, fill=0) == 0"
SEQUENTIAL = {"trials": "every", "eligible": NAIVE}
MODELS = {"id": "id", "time": "visit", "event": "y", "strategies": ARMS, "denominator": "a ~ x + v"}


def simulate(patients, visits=4, *, once=False, dropout=None, force=None, seed=1):
    """Those with a high x are treated, lost and die sooner. `dropout` is "first" or "last"."""
    random = np.random.default_rng(seed)
    v, x = random.normal(size=(2, patients))
    a = np.zeros(patients, int)
    present = np.ones(patients, bool)
    rows = []
    for visit in range(visits):
        x = 0.6 * x - 0.3 * a + 0.8 * random.normal(size=patients)
        starts = random.random(patients) < expit(-1.2 + 0.7 * x + 0.3 * v)
        if force is not None:
            a = np.full(patients, force)
        elif visit == 0 or not once:
            a = np.maximum(a, starts)
        y = 1.0 * (random.random(patients) < expit(-2.5 + 0.9 * x + 0.3 * v - 0.7 * a))
        lost = (random.random(patients) < expit(-2.2 + 0.9 * x)) & (dropout is not None)
        if dropout == "first":
            y[lost] = np.nan
        else:
            lost &= y == 0
        columns = {"id": range(patients), "visit": visit, "v": v, "x": x, "a": a, "y": y}
        rows.append(pd.DataFrame(columns).assign(lost=lost * 1)[present])
        present = present & (y == 0) & ~lost
    data = pd.concat(rows).sort_values(["id", "visit"], ignore_index=True)
    return data.assign(w=1 + data["id"] % 2)


def true_risks(visits=4, patients=200_000):
    """At the last visit, under each of ARMS."""
    return [simulate(patients, visits, force=a, seed=9)["y"].sum() / patients for a in (1, 0)]


def emulate(data, **changes):
    return calmsm.emulate_trial(data, **{**MODELS, "assignment": "initiation", **changes})


def risks(trial, time):
    return trial.curves().table(times=time)["risk"].to_numpy()


def methods(trial):
    return " ".join(account_of(trial._study()).methods())


def logistic(formula, rows):
    return smf.logit(formula, rows).fit(disp=0)


def untreated_before(data):
    return data.groupby("id")["a"].shift(fill_value=0) == 0


def assert_replicates_are_refits(data, **options):
    """A bootstrap's draws are the estimates from its resampled patients."""
    formula = "y ~ strategy + followup"
    fit = calmsm.fit_msm(formula, emulate(data, **options), family="binomial")
    draws = fit.bootstrap(3, seed=1, progress=False).replicates
    ids = np.unique(data["id"])
    all_counts = Scheme("bootstrap", 3, 1).counts(range(3), np.arange(len(ids))).astype(int)
    for draw, counts in zip(np.asarray(draws), all_counts, strict=True):
        drawn = pd.DataFrame({"id": np.repeat(ids, counts)}).reset_index().merge(data)
        with warnings.catch_warnings():
            # The test of the models' rows takes the copies of a patient to be independent.
            warnings.simplefilter("ignore", calmsm.AdjustmentWarning)
            trial = emulate(drawn.assign(id=drawn["index"]), **options)
        assert_allclose(draw, calmsm.fit_msm(formula, trial, family="binomial").params, atol=1e-6)


def assert_survey_weights_repeat_patients(data, **options):
    again = data[data["w"] == 2].assign(id=lambda d: d["id"] + 10**6)
    surveyed = emulate(data, sample_weights="w", penalty=0, **options)
    repeated = emulate(pd.concat([data, again]), penalty=0, **options)
    assert_allclose(surveyed.weights, repeated.weights[: len(surveyed.weights)], rtol=1e-6)
