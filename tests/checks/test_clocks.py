"""Trials whose clones enter at different times, on clocks that do and do not count from entry."""

import re

import numpy as np
import pandas as pd
import pytest
from analysis.trial.simulated import NAIVE, SEQUENTIAL, emulate, risks, simulate
from numpy.testing import assert_allclose

import calmsm

DATA = simulate(600, 5).assign(
    t0=lambda d: 30 * d["visit"],
    t1=lambda d: d["t0"] + 30,
    day=lambda d: d["t0"] + (d["id"] * 7 + d["visit"]) % 5 - 2,
    age=lambda d: 50 + d["id"] % 20 + d["visit"],
    score=lambda d: d["x"] + d["id"] % 3,
    period=lambda d: "P" + d["visit"].astype(str),
)
DESIGNS = {
    "sequential": (DATA, {**SEQUENTIAL, "followup": 3}),
    "late entry": (DATA, {"eligible": f"x > 0 & {NAIVE}", "followup": 3}),
    "calendar": (DATA.assign(visit=DATA["visit"] + DATA["id"] % 7), {**SEQUENTIAL, "followup": 3}),
}
TRIALS = {name: emulate(data, **options) for name, (data, options) in DESIGNS.items()}
UNEVEN = DATA.assign(visit=np.array([0, 1, 2, 12, 24])[DATA["visit"]])


@pytest.mark.parametrize("design", TRIALS)
@pytest.mark.parametrize(("times", "unit"), [("t0, t1", 30), ("visit, visit + 1", 1)])
def test_the_surv_that_is_advised_gives_the_trials_own_estimates(design, times, unit):
    trial = TRIALS[design]
    for function in (calmsm.fit_curves, calmsm.fit_msm):
        with pytest.warns(calmsm.VisitWarning, match="does not count from each clone's") as heard:
            function(f"Surv({times}, y) ~ strategy", trial)
    advised = re.search(r"Write (.*)\.$", str(heard[0].message))[1] + " ~ strategy"
    assert_allclose(calmsm.fit_curves(advised, trial).table(3 * unit)["risk"], risks(trial, 3))
    expected = calmsm.fit_msm("Surv(followup, followup + 1, y) ~ strategy", trial)
    assert_allclose(calmsm.fit_msm(advised, trial).params, expected.params)


def test_a_single_time_on_the_cohorts_clock_is_told():
    trial = emulate(DATA, followup=1, **SEQUENTIAL)
    with pytest.warns(calmsm.VisitWarning, match=r"Write Surv\(followup, followup \+ 1, y\)"):
        calmsm.fit_curves("Surv(t1, y) ~ strategy", trial)
    curves = calmsm.fit_curves("Surv(t1 - t0, y) ~ strategy", trial)
    assert_allclose(curves.table(30)["risk"], risks(trial, 1))


@pytest.mark.parametrize("design", TRIALS)
@pytest.mark.parametrize("term", ["visit", "factor(t1)", "ns(t0, 2)", "day", "period"])
def test_a_pooled_model_on_the_cohorts_clock_is_told(design, term):
    with pytest.warns(calmsm.VisitWarning, match="Write followup in its place"):
        calmsm.fit_msm(f"y ~ strategy + {term}", TRIALS[design], family="binomial")


def test_a_pooled_model_on_followup_gives_the_trials_risks():
    trial = TRIALS["sequential"]
    fit = calmsm.fit_msm("y ~ strategy * factor(followup)", trial, family="binomial")
    table = fit.predict_regimes({name: {"strategy": name} for name in ("on", "off")}, times=2)
    assert_allclose(table["estimate"], risks(trial, 3), rtol=1e-6)
    with pytest.warns(calmsm.VisitWarning, match="The MSM's time, 'visit'"):
        calmsm.fit_msm("score ~ strategy * visit", trial)


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ strategy",
        "y ~ strategy + followup + visit",
        "y ~ strategy + visit + trial",
        "y ~ strategy + first(t0)",
        "y ~ strategy + I(t0 - first(t0)) + t0",
        "y ~ strategy + age",
        "y ~ cum(a) + visit",
        "score ~ strategy + visit",
        "Surv(t0, t1, y) ~ strategy + strata(trial)",
        "Surv(day - first(day), day - first(day) + 20, y) ~ strategy",
    ],
)
def test_models_that_count_from_entry_are_quiet(formula):
    family = "binomial" if formula.startswith("y") else None
    assert np.isfinite(calmsm.fit_msm(formula, TRIALS["sequential"], family=family).params).all()


def test_clones_that_enter_together_may_use_any_clock():
    trial = emulate(DATA, eligible=f"visit == 1 & {NAIVE}")
    curves = calmsm.fit_curves("Surv(t0, t1, y) ~ strategy", trial)
    assert_allclose(curves.table(90)["risk"], risks(trial, 2))
    calmsm.fit_msm("Surv(age, age + 1, y) ~ strategy", trial)
    calmsm.fit_msm("y ~ strategy + factor(visit)", trial, family="binomial")


@pytest.mark.parametrize("design", ["sequential", "late entry"])
@pytest.mark.parametrize("dates", [False, True])
def test_uneven_visits_are_told(design, dates):
    visit = pd.Timestamp("2020-01-01") + pd.to_timedelta(30 * UNEVEN["visit"], "D")
    data = UNEVEN.assign(visit=visit) if dates else UNEVEN
    with pytest.warns(calmsm.VisitWarning, match=f"up to {360 if dates else 12}, on"):
        emulate(data, **DESIGNS[design][1])


def test_the_remedies_for_uneven_visits():
    one = emulate(UNEVEN, trials="every", eligible=f"visit == 1 & {NAIVE}")
    assert_allclose(risks(one, 3), risks(emulate(DATA, eligible=f"visit == 1 & {NAIVE}"), 3))
    numbered = UNEVEN.assign(visit=UNEVEN.groupby("id").cumcount())
    assert_allclose(
        emulate(numbered, followup=3, **SEQUENTIAL).weights, TRIALS["sequential"].weights
    )
    # No clone is followed as far as the longer visits.
    early = {"trials": "every", "eligible": f"visit <= 1 & {NAIVE}", "followup": 1}
    assert_allclose(emulate(UNEVEN, **early).weights, emulate(DATA, **early).weights)
