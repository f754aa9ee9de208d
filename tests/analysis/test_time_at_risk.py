"""Visits that follow-up ended within are found by the columns' values, whatever their names."""

import re

import numpy as np
import pandas as pd
import pytest
from cohorts import close

import calmsm
from calmsm import VisitWarning, fit_curves, fit_msm

KEYS = {"id": "id", "time": "visit"}
ARMS = {"no": {"a": 0}, "yes": {"a": 1}}
DAY = pd.Timestamp("2020-01-01")


@pytest.fixture(scope="module")
def people():
    random = np.random.default_rng(1)
    death, closing = random.exponential(400, 1500), random.uniform(0, 600, 1500).clip(max=360)
    people = pd.DataFrame({"t": np.ceil(np.minimum(death, closing)), "died": death < closing})
    return people.assign(id=people.index, a=people.index % 2)


@pytest.fixture(scope="module")
def visits(people):
    rows = calmsm.split_followup(people, id="id", stop="t", every=90, events="died")
    return rows[["id", "visit", "a", "died", "start", "stop"]]


def dates(rows, days):
    return DAY + pd.to_timedelta(days + rows["id"], "D")


def risks(data):
    return fit_msm("died ~ a", data=data, family="binomial", **KEYS).predict_regimes(ARMS)


LAYOUTS = {
    "tmerge": lambda d: {"tstart": d["start"], "tstop": d["stop"]},
    "spaces": lambda d: {"to day": d["stop"], "from day": d["start"]},
    "dates": lambda d: {"ASTDT": dates(d, d["start"]), "AENDT": dates(d, d["stop"])},
    "both days counted": lambda d: {"t0": dates(d, d["start"] + 1), "t1": dates(d, d["stop"])},
    "stops alone": lambda d: {"until": d["stop"]},
    "lengths alone": lambda d: {"days": d["stop"] - d["start"]},
    "beside whole visits": lambda d: {"k0": d["visit"] - 1, "t0": d["start"], "t1": d["stop"]},
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_advised_times_give_the_exact_curve(people, visits, layout):
    data = visits.drop(columns=["start", "stop"]).assign(**LAYOUTS[layout](visits))
    with pytest.warns(VisitWarning, match="ends within a visit") as caught:
        risks(data)
    times = re.search(r"Surv\((.*), event\)", str(caught[0].message))[1]
    exact = fit_curves("Surv(t, died) ~ a", data=people).table(360)["risk"]
    formula = f"Surv({times}, died) ~ a"
    close(fit_curves(formula, data=data, **KEYS).table(360)["risk"], exact)
    table = fit_msm(formula, data=data, **KEYS).predict_regimes(ARMS, times=360, time_scale="surv")
    close(table["estimate"], exact, 0.05)


def test_visits_of_unequal_length(visits):
    def stretched(days):
        return np.interp(days, [0, 90, 180, 360], [0, 30, 90, 450])

    with pytest.warns(VisitWarning, match="ends within a visit"):
        risks(visits.assign(start=stretched(visits["start"]), stop=stretched(visits["stop"])))


def test_other_models_that_count_whole_visits(visits):
    formula = "Surv(visit - 1, visit, died) ~ a"
    with pytest.warns(VisitWarning, match="'start' and 'stop'"):
        fit_curves(formula, data=visits, **KEYS)
    for model, family in ((formula, None), ("died ~ a + offset(log(90 + 0 * a))", "poisson")):
        fit = fit_msm(model, data=visits, family=family, **KEYS)
        with pytest.warns(VisitWarning, match="'start' and 'stop'"):
            fit.predict_regimes(ARMS, quantity="risk")


def test_columns_that_do_not_time_short_visits_are_left_alone(visits):
    random = np.random.default_rng(1)
    is_last = ~visits["id"].duplicated(keep="last")
    data = visits.assign(
        start=visits["id"] % 7,
        stop=10 + visits["id"] % 7 - is_last * (visits["id"] % 3),
        whole=visits["start"] + 90,
        at_death=np.where(visits["died"], visits["stop"], visits["start"] + 90),
        seen=visits["start"] + 90 + random.integers(-20, 20, len(visits)),
        age=visits["start"] / 365 + visits["id"] % 50,
        dose=pd.Series(random.uniform(size=len(visits))).groupby(visits["id"]).cumsum(),
        state=2 - is_last,
        note="none",
    )
    close(risks(data)["estimate"], risks(data[["id", "visit", "a", "died"]])["estimate"])
