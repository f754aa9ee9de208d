"""Which rows are visits, which times are one visit, and which columns are treatment history."""

import numpy as np
import pandas as pd
import pytest
from cohorts import DEATH, LONG, close

import calmsm
from calmsm import fit_msm, fit_weights

RENUMBER = {"id": "id", "gaps": "renumber", "assignment": "initiation", "calibrate": False}


def followed(schedule, is_cut):
    """Treatment starts at any time. A row begins at each visit and, if cut, at that time too."""
    rng, rows = np.random.default_rng(2), []
    for patient in range(200):
        begins, ends = rng.exponential(400), rng.exponential(500) + 1
        visits = {"none": [], "fixed": np.arange(1, 9) * 90.0, "free": rng.uniform(0, 800, 8)}
        starts = sorted(t for t in [0, *visits[schedule], *[begins] * is_cut] if t < ends)
        for start, stop in zip(starts, [*starts[1:], ends]):
            cd4 = rows[-1][-1] if start == begins else rng.normal()
            rows.append((patient, start, stop, int(start >= begins), patient % 7, cd4))
    return pd.DataFrame(rows, columns=["id", "start", "stop", "a", "x", "cd4"])


@pytest.mark.parametrize("time", ["start", "stop"])
@pytest.mark.parametrize("schedule", ["none", "fixed", "free"])
@pytest.mark.filterwarnings("ignore:The treatment .* only on last rows")
def test_rows_cut_at_treatment_are_not_visits(schedule, time):
    data = followed(schedule, is_cut=True)
    with pytest.warns(calmsm.VisitWarning, match="'a'.*split_followup"):
        used = data if schedule == "free" else data.drop(columns="cd4")
        fit_weights(used, denominator="a ~ x", time=time, **RENUMBER)
    visits = calmsm.split_followup(data, id="id", start="start", stop="stop", every=200)
    fit_weights(visits, denominator="a ~ x", time=time, **RENUMBER)


@pytest.mark.parametrize("time", ["start", "stop"])
@pytest.mark.parametrize("schedule", ["fixed", "free"])
def test_true_visits_are_renumbered_quietly(schedule, time):
    weights = fit_weights(followed(schedule, False), denominator="a ~ x", time=time, **RENUMBER)
    assert weights.weights.notna().all()


def noisy(kind, data):
    visit, is_odd = data["visit"], data["id"] % 2 == 1
    age = 30 + data["id"] * 0.0371234567891
    return {
        "product": (visit * 0.1).where(is_odd, visit / 10),
        "single": (visit / 10).astype("float32"),
        "both": (visit / 10).astype("float32").astype(float).where(is_odd, visit / 10),
        "tenth digit": (age + visit / 10).round(9) - age.round(9) + 1e-10 * is_odd,
        "single ages": (age + visit / 10).astype("float32") - age.astype("float32"),
    }[kind]


@pytest.mark.parametrize("kind", ["product", "single", "both", "tenth digit", "single ages"])
def test_times_equal_but_for_rounding_are_one_visit(death, death_weights, kind):
    data = death.assign(visit=noisy(kind, death))
    close(fit_weights(data, **DEATH).weights, death_weights.weights)
    long = {"id": "id", "time": "visit"}
    columns = calmsm.design_matrix("~ factor(visit) + at(x, 0.3) + cum(a, 0.1 * 3)", data, **long)
    close(columns, calmsm.design_matrix("~ factor(visit) + at(x, 3) + cum(a, 3)", death, **long))
    assert "factor(visit)[T.0.3]" in columns


def test_intervals_still_meet_when_their_times_are_merged(death):
    exact = death.assign(start=death["visit"] - 1, stop=death["visit"])
    ends = {
        name: noisy("single ages", death.assign(visit=exact[name])) for name in ("start", "stop")
    }
    call = {"formula": "Surv(start, stop, event) ~ a", "id": "id", "time": "stop"}
    close(*(fit_msm(data=data, **call).params for data in (exact.assign(**ends), exact)))


def test_near_times_that_are_meant_stay_apart():
    times = [1e9, 1e9 + 0.5, 1e9, 1e9 + 0.5, 1e9, 1e9 + 0.501]
    data = pd.DataFrame({"id": [1, 1, 2, 2, 3, 3], "t": times})
    assert calmsm.design_matrix("~ t", data, id="id", time="t")["t"].tolist() == times
    data["t"] = [0.3, 0.1 * 3, 0, 1, 0, 1]
    with pytest.raises(calmsm.DataError, match=r"repeats a visit.*\(id 1\)"):
        calmsm.design_matrix("~ t", data, id="id", time="t")


HISTORIES = {
    "lag": lambda a: a.shift(),
    "deep lag": lambda a: a.shift(4, fill_value=0),
    "sum": lambda a: a.cumsum() - a,
    "earlier sum": lambda a: a.cumsum().shift(fill_value=0) * 0.1,
    "window": lambda a: a.shift().rolling(3).mean(),
    "ever": lambda a: a.shift().cummax(),
}


def with_history(data, treatment, make):
    made = data.groupby("id")[treatment].transform(make)
    return data.assign(made=made)[data["visit"] >= 4]


@pytest.mark.parametrize("kind", HISTORIES)
def test_ready_made_history_is_treatment(kind):
    data = with_history(calmsm.datasets.simulate_paper(300, seed=1), "a1", HISTORIES[kind])
    call = {"id": "id", "time": "visit", "calibrate": False}
    weights = fit_weights(
        data, numerator="a1 ~ made", denominator="a1 ~ made + lag(x2, fill=0)", **call
    )
    assert fit_msm("y ~ a1 + made", weights).nobs == len(data)


@pytest.mark.parametrize("kind", ["lag", "deep lag", "earlier sum", "window"])
def test_ready_made_history_of_a_dose(kind):
    data = with_history(
        calmsm.datasets.simulate_dose(200, visits=9, seed=1), "dose", HISTORIES[kind]
    )
    call = {"id": "id", "time": "visit", "family": "gaussian", "calibrate": False}
    weights = fit_weights(
        data, numerator="dose ~ made", denominator="dose ~ made + I(id %% 2)", **call
    )
    assert fit_msm("y ~ dose + made", weights).nobs == len(data)


@pytest.mark.parametrize(
    "make",
    [
        lambda d: d.groupby("id")["x1"].shift(fill_value=0),
        lambda d: (d["x1"] > 2) * 1,
        lambda d: (d["x1"] > 1.5).groupby(d["id"]).cummax() * 1,
        lambda d: (d["x1"] > 0).groupby(d["id"]).cumsum(),
    ],
)
def test_a_covariates_history_is_still_a_covariate(paper, make):
    with pytest.warns(calmsm.AdjustmentWarning, match="'made'"):
        fit_weights(
            paper.assign(made=make(paper)),
            numerator="a0 ~ made",
            denominator="a0 ~ made + lag(x2)",
            calibrate=False,
            **LONG,
        )
