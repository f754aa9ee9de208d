"""Columns made from a clock or from treatment draw no warning, and mediators like them do."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import calmsm
from calmsm import fit_msm
from checks.known_effects import KEYS, said

PATIENTS = 800
VISITS = 8
MODELS = {
    "a": {"denominator": "a ~ x"},
    "dose": {"denominator": "dose ~ x", "family": "gaussian"},
    "both": {"denominator": ["a ~ x", "b ~ x + a"]},
}


@cache
def cohort():
    """Simulated yearly visits. Only the columns that were made from `age` or `year` show them."""
    random = np.random.default_rng(0)
    size = PATIENTS * VISITS
    patient = np.repeat(np.arange(PATIENTS), VISITS)
    visit = np.tile(np.arange(VISITS), PATIENTS)

    def fixed(low, high):
        return random.uniform(low, high, PATIENTS)[patient]

    def total(values):
        return pd.Series(values).groupby(patient).cumsum().to_numpy()

    def drawn(probability):
        return 1 * (random.random(size) < probability)

    x = random.normal(size=size)
    a = drawn(expit(0.3 * x))
    b = drawn(expit(0.3 * x))
    dose = 2 + 0.1 * x + random.normal(size=size)
    age = fixed(40, 70) + visit
    year0 = np.floor(fixed(2000, 2010))
    hidden = fixed(40, 70)
    ill = total(drawn(0.15 - 0.05 * a))
    onset = VISITS - pd.Series(ill > 0).groupby(patient).transform("sum").to_numpy()
    severity = fixed(0, 20) + total(0.05 + 0.1 * a + random.uniform(0, 0.02, size))
    columns = {
        "id": patient,
        "visit": visit,
        "x": x,
        "a": a,
        "b": b,
        "dose": dose,
        "y": x + random.normal(size=size),
        "age": age,
        "year0": year0,
        "band": np.array(["young", "middle", "old"])[np.digitize(age, [50, 60])],
        "era": year0 + visit >= 2008,
        "whole_years": np.floor(hidden + visit / 12),
        "hidden_band": (hidden + visit) // 5,
        "per_kg": total(a) * 500 / fixed(50, 100),
        "dose_per_kg": total(dose) / fixed(50, 100),
        "peak": pd.Series(dose).groupby(patient).cummax(),
        "high": total(dose > 2.5),
        "high_before": total(dose > 2.5) - (dose > 2.5),
        "on_both": total(a * b),
        "on_either": total(a | b),
        "onset": onset,
        "progressed": visit >= onset,
        "stage": np.minimum(ill, 3),
        "spread_stage": np.minimum(np.floor(fixed(0, 4)) + ill, 4),
        "years_ill": total(ill > 0) // 2,
        "admissions": np.floor(fixed(0, 15)) + ill,
        "severity": severity,
        "grade": np.floor(severity),
        "toxicity": total(a * drawn(0.3)),
        "per_current_kg": total(a * 500 / (70 + x)),
        "peak_x": pd.Series(x).groupby(patient).cummax(),
        "relapse": drawn(0.2),
        "notes": [[]] * size,
    }
    return pd.DataFrame(columns)


@cache
def weighted(model, is_disguised=False):
    data = cohort()
    if is_disguised:
        data = data.sample(frac=1, random_state=1)
        data = data.assign(id=data["id"] * 7_919 % 10_007, visit=30 * data["visit"] + 7)
    return calmsm.fit_weights(data, **KEYS, **MODELS[model], calibrate=False)


@pytest.mark.parametrize("is_disguised", [False, True])
@pytest.mark.parametrize(
    ("model", "name"),
    [
        *(("a", name) for name in ("band", "era", "whole_years", "hidden_band", "per_kg")),
        *(("dose", name) for name in ("peak", "high", "high_before", "dose_per_kg")),
        *(("both", name) for name in ("on_both", "on_either")),
    ],
)
def test_a_column_made_from_a_clock_or_from_treatment(model, name, is_disguised):
    assert said(fit_msm, f"y ~ visit + {name}", weighted(model, is_disguised)) == ""


@pytest.mark.parametrize(
    "name",
    [
        *("progressed", "stage", "spread_stage", "years_ill", "admissions", "grade"),
        *("toxicity", "per_current_kg", "peak_x", "on_both", "high"),
    ],
)
def test_a_mediator_that_only_rises(name):
    assert f"time-varying covariate {name!r}" in said(fit_msm, f"y ~ a + {name}", weighted("a"))


def test_an_age_band_in_a_numerator_belongs_in_the_msm():
    models = {"denominator": "a ~ x + band", "numerator": "~ band"}
    fitted = calmsm.fit_weights(cohort(), **KEYS, **models)
    assert said(fit_msm, "y ~ a + band", fitted) == ""
    assert "'band', but the MSM does not" in said(fit_msm, "y ~ a", fitted)


def test_history_made_by_hand_is_confounded_where_it_has_no_weights():
    once = calmsm.fit_weights(cohort(), **KEYS, **MODELS["a"], assignment="once")
    assert "still confounded" in said(fit_msm, "y ~ per_kg", once)


@pytest.mark.parametrize("term", ["age", "ns(age, 3)", "band"])
def test_the_time_scale_adjusts_for_itself(term):
    models = {"denominator": f"a ~ x + {term}", "numerator": f"~ {term}"}
    fitted = calmsm.fit_weights(cohort().assign(age=cohort()["age"].round(3)), **KEYS, **models)
    assert said(fit_msm, "Surv(age, age + 1, relapse) ~ a", fitted) == ""
    assert "but the MSM does not" in said(fit_msm, "Surv(visit, visit + 1, relapse) ~ a", fitted)


def test_dropout_may_follow_an_event_that_recurs():
    data = cohort().query("visit <= 2 + id % 9")
    formula = "Surv(visit, visit + 1, relapse) ~ a"
    options = {**KEYS, **MODELS["a"], "censoring": "~ x"}
    assert said(fit_msm, formula, calmsm.fit_weights(data, **options)) == ""
    until_first = data[data.groupby("id")["relapse"].cumsum() == data["relapse"]]
    assert "'relapse' as dropout" in said(
        fit_msm, formula, calmsm.fit_weights(until_first, **options)
    )


def test_a_stage_at_irregular_visits_is_not_set_by_its_first_value():
    data = cohort().assign(at_entry=cohort().groupby("id")["spread_stage"].transform("first"))
    data["visit"] += np.random.default_rng(2).uniform(0, 0.5, len(data)) * (data["visit"] > 0)
    fitted = calmsm.fit_weights(data, **KEYS, **MODELS["a"], gaps="renumber")
    assert "covariate 'spread_stage'" in said(fit_msm, "y ~ a + spread_stage", fitted)


def test_history_made_by_hand_in_a_numerator_needs_no_adjustment():
    models = MODELS["dose"] | {"denominator": "dose ~ x + high_before"}
    fitted = calmsm.fit_weights(cohort(), **KEYS, **models, numerator="~ high_before")
    assert said(fit_msm, "y ~ dose", fitted) == ""
