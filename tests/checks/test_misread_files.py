"""Units, dates, flags and labels that would be misread are told, and their look-alikes are not."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from calmsm import CodingWarning, fit_curves, fit_msm, fit_weights, split_followup
from checks.simulated import cohort
from checks.test_coding import advised, assert_both_read, assert_cox, people, warning

__all__ = ["people"]
SHORT_FORMS = ["%y%m%d", "%d%m%y", "%m%d%y", "%Y%j", "%d%m%Y"]
WEIGHTS = {"id": "id", "time": "visit", "denominator": "a ~ x", "censoring": "lost ~ x"}


def treated(seed, size=500):
    """A treatment that may start on any day of follow-up."""
    random = np.random.default_rng(seed)
    days = np.ceil(np.minimum(random.exponential(600, size), random.uniform(700, 1500, size)))
    on = np.ceil(random.exponential(400, size))
    return pd.DataFrame({"id": range(size), "days": days, "on": np.where(on < days, on, np.nan)})


def split(data, every=30):
    return split_followup(data, id="id", stop="days", every=every, onsets={"a": "on"})


@pytest.mark.parametrize("unit", [7, 30.44, 365.25, 1 / 24])
def test_onsets_in_other_units(unit):
    right = treated(1).eval("on = on - 0.5")
    data = right.assign(on=right["on"] / unit)
    data["on"] = eval(advised(r"differ, use (.*)\.$", warning(split, data)))
    assert split(data)["a"].equals(split(right)["a"])


@pytest.mark.parametrize("rounding", [np.ceil, np.floor, np.round, lambda on: on.round(1)])
def test_onsets_in_rounded_months(rounding):
    data = treated(2)
    assert "months and days" in warning(split, data.assign(on=rounding(data["on"] / 30)))


@pytest.mark.parametrize("seed", range(4))
def test_onsets_in_the_right_units_are_quiet(seed):
    data = treated(seed, 200 * 3**seed)
    random = np.random.default_rng(seed)
    early = random.uniform(0, 1, len(data))
    cohorts = [data.fillna(9999), data.assign(on=random.exponential(2000, len(data)))]
    for longest in (2, 4, 14, 30, 60):
        on = pd.Series(longest * early)
        cohorts.append(data.assign(on=on.where(on < data["days"])))
        cohorts.append(data.assign(on=on, days=on + 365))
    for each in cohorts:
        with warnings.catch_warnings():
            warnings.simplefilter("error", CodingWarning)
            split(each, 500)


def test_keeping_the_flagged_rows_restores_the_weights():
    data = cohort().assign(y=lambda d: d["y"].mask(d["lost"] == 1))
    options = {**WEIGHTS, "event": ["death", "transplant"], "calibrate": False}
    assert "dropna()" in warning(fit_weights, data.dropna(), **options)
    kept = fit_weights(data, **options, censored_before_outcome=True).weights
    plain = fit_weights(data, **options | {"censoring": None}).weights
    stays = sm.Logit(1 - data["lost"], sm.add_constant(data["x"])).fit(disp=0).predict()
    ratio = (kept / plain * pd.Series(stays).groupby(data["id"]).cumprod()).dropna()
    assert_allclose(ratio, ratio.groupby(data["visit"]).transform("mean"), 1e-6)
    fit_weights(data.dropna(), **options | {"censoring": None})


@pytest.mark.parametrize("column", ["entry", "date", "planned"])
def test_a_study_that_closes_on_one_day_has_no_dropout(column):
    data = cohort()
    data = data[data.groupby("id")["lost"].transform("max") == 0]
    entry = data["id"] % 4
    values = {
        "entry": entry,
        "date": pd.Timestamp("2020-01-01") + pd.to_timedelta(30 * (entry + data["visit"]), "D"),
        "planned": 4 - entry,
    }
    data = data.assign(known=values[column])[entry + data["visit"] < 4]
    weights = fit_weights(data, **WEIGHTS, event=["death", "transplant"])
    assert "Nobody drops out" in str(weights.summary())


def as_digits(people, form):
    return people.assign(**{n: people[n].dt.strftime(form).astype(int) for n in ("entry", "exit")})


def converted(data, text):
    call = advised(r"(pd\.to_datetime\(.*?format='.*?'\))", text)
    calls = {name: re.sub("exit|entry", name, call) for name in ("entry", "exit")}
    return data.assign(**{n: eval(each, {"pd": pd, "data": data}) for n, each in calls.items()})


@pytest.mark.parametrize("form", [*SHORT_FORMS, "%Y%m%d%H%M", "%Y%m%d%H%M%S"])
@pytest.mark.parametrize("time", ["exit", "exit - entry", "difference"])
def test_other_digits_in_surv(people, form, time):
    data = as_digits(people, form).eval("difference = exit - entry").query("difference > 0")
    data = converted(data, warning(fit_msm, f"Surv({time}, y) ~ a", data=data))
    assert_cox(fit_msm("Surv(exit - entry, y) ~ a", data=data), data, data["y"])


@pytest.mark.parametrize("form", SHORT_FORMS)
def test_other_digits_in_split_followup(people, form):
    data = as_digits(people, form).query("exit > entry")
    with pytest.warns(CodingWarning, match="look like dates") as caught:
        split_followup(data, id="id", start="entry", stop="exit", every=1e8)
    data = converted(data, caught[0].message)
    rows = split_followup(data, id="id", start="entry", stop="exit", every=1000)
    assert_allclose((rows["stop"] - rows["start"]).dt.days, data["days"])


@pytest.mark.parametrize("origin", ["1960-01-01", "1899-12-30", "1970-01-01"])
@pytest.mark.parametrize("names", [["exit"], ["entry", "exit"]])
def test_day_numbers(people, origin, names):
    for name in names:
        people[name] = (people[name] - pd.Timestamp(origin)).dt.days
    for function in (fit_msm, fit_curves):
        text = warning(function, "Surv(exit, y) ~ a", data=people)
    assert_both_read(advised(r"as in (Surv.*?, y\))", text), people, people["y"])
    from_zero = fit_msm("Surv(zero, exit, y) ~ a", data=people.assign(zero=0))
    model = sm.PHReg(people["exit"], people[["a"]], status=people["y"], ties="efron")
    assert_allclose(from_zero.params, model.fit().params, atol=1e-6)


@pytest.mark.parametrize("scale, shift", [(1, 100), (1, 10_100), (1, 20_100), (1440, 0), (60, 0)])
def test_large_lengths_of_time_are_quiet(people, scale, shift):
    people["time"] = people["days"] * scale + shift
    people["id"] += 10_001
    people["income"] = np.random.default_rng(1).integers(8_000, 50_000, len(people))
    assert_cox(fit_msm("Surv(time, y) ~ a", data=people), people, people["y"])
    rows = split_followup(people, id="id", stop="time", every=1e7)
    assert_allclose(rows["stop"], people["time"])


@pytest.mark.parametrize("name", ["OSCNSR", "cnsrpfs", "censflag", "CENSFL", "oscens", "aliveyn"])
def test_names_that_run_together(people, name):
    people[name] = 1 - people["y"]
    text = warning(fit_msm, f"Surv(days, {name}) ~ a", data=people)
    assert_both_read(f"Surv(days, {advised('write (.*?) in Surv', text)})", people, people["y"])


@pytest.mark.parametrize("name", ["uncensflag", "notcensored", "NOCNSR", "osevent", "licensor"])
def test_other_names_that_run_together(people, name):
    people[name] = people["y"]
    assert_both_read(f"Surv(days, {name})", people, people["y"])


def assert_logistic(outcome, people, event):
    expected = sm.Logit(event, sm.add_constant(people["a"])).fit(disp=0).params
    assert_allclose(fit_msm(f"{outcome} ~ a", data=people, family="binomial").params, expected)


@pytest.mark.parametrize(
    "labels", [("Dead", "Living"), ("event", "no event"), ("Dead", "Lost"), ("case", "control")]
)
def test_binomial_labels_that_sort_the_wrong_way(people, labels):
    people["s"] = np.where(people["y"], *labels)
    text = warning(fit_msm, "s ~ a", data=people, family="binomial")
    assert_logistic(advised("write (.*?) as the outcome", text), people, people["y"])
    assert_logistic(advised(r"this model, write (.*)\.$", text), people, 1 - people["y"])


@pytest.mark.parametrize(
    "labels", [("Dead", "Alive"), ("Y", "N"), ("success", "failure"), ("good", "bad")]
)
def test_other_binomial_labels_are_quiet(people, labels):
    people["s"] = np.where(people["y"], *labels)
    assert_logistic("s", people, people["y"])


def test_one_for_dead_and_two_for_alive(people):
    people["y"] *= people["days"] < 700
    people["days"] = people["days"].clip(upper=700)
    people["s"] = 2 - people["y"]
    text = warning(fit_msm, "Surv(days, s) ~ a", data=people)
    remedy = advised("write (.*?) in Surv", text)
    assert_cox(fit_msm(f"Surv(days, {remedy}) ~ a", data=people), people, people["y"])
    as_in_r = fit_msm("Surv(days, s) ~ a", data=people.assign(s=1 + people["y"]))
    assert_cox(as_in_r, people, people["y"])
    assert "2 is an event" in str(as_in_r.summary())
