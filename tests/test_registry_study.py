"""A study that starts from dates of entry and exit."""

import numpy as np
import pandas as pd
import pytest
from cohorts import BOTH, close, read

import calmsm

KEYS = {"id": "id", "time": "visit"}
ARMS = {"always": {"a": 1}, "never": {"a": 0}}
EXACT = "Surv(start - first(start), stop - first(start), died)"


def registry(every):
    random, n = np.random.default_rng(1), 600
    death, closing = random.exponential(900, n), random.uniform(100, 1000, n)
    entry = pd.Timestamp("2015-01-01") + pd.to_timedelta(random.integers(500, size=n), "D")
    leaves = entry + pd.to_timedelta(np.ceil(np.minimum(death, closing)), "D")
    people = {"id": range(n), "entry": entry, "exit": leaves, "died": death < closing}
    people = pd.DataFrame({**people, "a": random.integers(2, size=n)})
    return calmsm.split_followup(
        people, id="id", start="entry", stop="exit", every=every, events="died"
    )


def risks(data):
    fit = calmsm.fit_msm("died ~ a", data=data, family="binomial", **KEYS)
    return fit.predict_regimes(ARMS)


def test_a_visit_that_was_cut_short_does_not_pass_as_survived():
    data = registry(250)
    days = (data["stop"] - data["start"]).dt.days
    added = (250 - days[data["died"] == 0]).sum() / (250 * len(data))
    with pytest.warns(calmsm.VisitWarning, match=f"adds {added / (1 - added):.0%} to the time"):
        risks(data)
    data["a"] = np.random.default_rng(2).integers(2, size=len(data))
    trial = calmsm.emulate_trial(
        data, **KEYS, event="died", denominator="a ~ 1", strategies={"always": 1}, followup=3
    )
    with pytest.warns(calmsm.VisitWarning, match="ends within a visit"):
        trial.curves()
    close(calmsm.fit_curves(f"{EXACT} ~ strategy", trial).table(250)["risk"], 0.24, 0.2)
    risks(registry(10))


def test_a_cox_models_risks_on_the_calendar_say_so():
    fit = calmsm.fit_msm("Surv(start, stop, died) ~ a", data=registry(250), **KEYS)
    with pytest.warns(calmsm.CodingWarning, match=r"days since 1970.*first\(start\)"):
        fit.predict_regimes(ARMS, times=500)


def test_a_grace_period_that_outlasts_follow_up():
    data = calmsm.datasets.simulate_hiv(300, seed=1)
    call = {**KEYS, "event": "death", "assignment": "initiation", "denominator": "art ~ age"}
    with pytest.warns(calmsm.VisitWarning, match="grace=360 counts visits"):
        calmsm.emulate_trial(data, **call, strategies={"start": 1, "never": 0}, grace=360)


def test_each_cause_of_dropout_shows_its_own_unweighted_imbalance():
    data = read("extensions/two.csv").assign(died=0)
    data = data[
        data.groupby("id")["visit"].transform("max").eq(data["visit"].max())
        | data.eval("lost | switched").groupby(data["id"]).transform("any")
    ]
    both = {"censoring": ["lost ~ x", "switched ~ x"], "censoring_numerator": None}
    table = calmsm.fit_weights(data, **BOTH | both).balance(process="censoring")
    rows = data[data["visit"] < data["visit"].max()]
    gaps = [
        -own.groupby(flag)["x"].mean().diff().iloc[1]
        for flag, own in (("lost", rows), ("switched", rows[rows["lost"] == 0]))
    ]
    close(table["unweighted"], np.array(gaps) / rows["x"].std())
    close(table["calibrated"], 0, atol=1e-8)
