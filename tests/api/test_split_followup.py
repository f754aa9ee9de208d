"""split_followup gives survSplit's rows, and a visit holds only what was known at its start.

data/survival/people.csv is simulated, and long.csv is what R's survSplit makes of it.
"""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from cohorts import close, read

import calmsm
from calmsm import DataError, split_followup

PEOPLE = {"id": "id", "stop": "time", "events": ["died"], "onsets": {"begun": "onset"}}
ROWS = {"id": "id", "start": "t0", "stop": "t1", "every": 10}
SHARED = ["id", "a", "start", "stop", "died", "visit", "begun"]
ENTRY = pd.Timestamp("2021-03-01")


# The onsets of people.csv were drawn as a share of follow-up, so that deaths do follow them.
pytestmark = pytest.mark.filterwarnings("ignore:The time from 'onset':calmsm.VisitWarning")


@pytest.fixture
def people():
    people = read("survival/people.csv")
    return people.assign(died=(people["status"] > 0) * 1)


@pytest.fixture
def rows():
    return pd.DataFrame(
        {
            "id": ["b", "a", "a", "a", "a"],
            "t0": [105, 0, 10, 12, 17],
            "t1": [125, 10, 12, 17, 31],
            "dose": [7.0, 1, 2, 3, 4],
            "died": [0, 0, 0, 0, 1],
        }
    )


@pytest.mark.parametrize("form", [lambda d: d, lambda d: d.sample(frac=1), pl.from_pandas])
def test_the_rows_of_survsplit(people, form):
    visits = split_followup(form(people), every=4, **PEOPLE)
    pd.testing.assert_frame_equal(visits[SHARED], read("survival/long.csv")[SHARED])


@pytest.mark.parametrize(
    "convert",
    [
        lambda t: t * 0.1,
        lambda t: (t / 12).astype("float32"),
        lambda t: (t / 12 + 47.123456789).round(9) - 47.123456789,
        lambda t: t * 1e-12,
        lambda t: pd.to_timedelta(t, unit="D"),
    ],
)
def test_units_and_rounding_change_nothing(people, convert):
    expected, every = split_followup(people, every=4, **PEOPLE), convert(pd.Series([4.0]))[0]
    times = {name: convert(people[name]) for name in ("time", "onset")}
    visits = split_followup(people.assign(**times), every=every, **PEOPLE)
    close(visits[["id", "visit", "died", "begun"]], expected[["id", "visit", "died", "begun"]])
    close(visits["stop"] / every, expected["stop"] / 4)
    assert visits["stop"].nunique() == expected["stop"].nunique()


@pytest.mark.parametrize(
    "form",
    [
        lambda dates: dates,
        lambda dates: dates.dt.date,
        lambda dates: dates.dt.strftime("%Y-%m-%d"),
        lambda dates: dates.dt.tz_localize("Europe/Oslo"),
    ],
)
@pytest.mark.parametrize("every", [4, "4D", np.timedelta64(96, "h")])
def test_dates_count_from_each_patients_entry(people, form, every):
    entry, people["onset"] = ENTRY + pd.to_timedelta(people["id"], unit="D"), people["onset"] // 1
    dates = {
        name: form(entry + pd.to_timedelta(people[name], unit="D")) for name in ("time", "onset")
    }
    dated = people.assign(entry=form(entry), **dates)
    visits = split_followup(dated, start="entry", every=every, **PEOPLE)
    expected = split_followup(people, every=4, **PEOPLE)
    close(visits[["visit", "died", "begun"]], expected[["visit", "died", "begun"]])
    close((visits["stop"].dt.tz_localize(None) - ENTRY).dt.days, expected["stop"] + expected["id"])


def test_counting_process_rows_give_the_value_in_force(rows):
    assert split_followup(rows, events="died", **ROWS).to_dict("list") == {
        "id": ["a", "a", "a", "a", "b", "b"],
        "visit": [1, 2, 3, 4, 1, 2],
        "start": [0, 10, 20, 30, 105, 115],
        "stop": [10, 20, 30, 31, 115, 125],
        "dose": [1, 2, 4, 4, 7, 7],
        "died": [0, 0, 0, 1, 0, 0],
    }


def test_kinds_of_event_keep_their_code(people):
    people["cause"] = pd.Categorical.from_codes(people["status"], ["none", "heart", "cancer"])
    visits = split_followup(people, id="id", stop="time", every=4, events=["status", "cause"])
    close(visits.groupby("id")["status"].sum(), people["status"])
    close(visits["cause"].cat.codes, visits["status"])
    with pytest.warns(calmsm.CodingWarning, match="'died'.*subtract 1"):
        split_followup(people.eval("died = died + 1"), id="id", stop="time", every=4, events="died")


def test_measurements_agree_with_merge_asof(people):
    rng = np.random.default_rng(1)
    labs = pd.DataFrame({"id": rng.integers(0, 320, 1500), "day": rng.integers(-3, 14, 1500)})
    labs = labs.drop_duplicates().assign(
        cd4=lambda d: np.where(rng.random(len(d)) < 0.3, np.nan, rng.normal(size=len(d))),
        stage=lambda d: pd.Categorical(rng.choice(["I", "II"], len(d))),
    )
    visits = split_followup(people, every=4, measurements=labs, measured_at="day", **PEOPLE)
    for name in ("cd4", "stage"):
        expected = pd.merge_asof(
            visits[["id", "start"]].sort_values("start"),
            labs.dropna(subset=name).sort_values("day"),
            left_on="start",
            right_on="day",
            by="id",
        ).sort_values(["id", "start"], ignore_index=True)
        pd.testing.assert_series_equal(visits[name], expected[name])


def labs(**columns):
    frame = pd.DataFrame({"id": "a", "day": [0, 5], "cd4": [1, 2], **columns})
    return {"measurements": frame, "measured_at": "day"}


FAULTS = {
    "overlap": ({"t0": [105, 0, 9, 12, 17]}, {}, r"overlap.*\(id a\)"),
    "gap": ({"t0": [105, 0, 11, 12, 17]}, {}, r"gap.*\(id a\)"),
    "no length": ({"t1": [105, 10, 12, 17, 31]}, {}, r"'t1' is not later than 't0'.*\(id b\)"),
    "missing": ({"t1": [np.nan, 10, 12, 17, 31]}, {}, r"'t1' is missing.*\(id b\)"),
    "text": ({"t1": "late"}, {}, "'t1'.*numbers, dates or durations"),
    "two scales": ({"on": ENTRY}, {"onsets": {"a": "on"}}, "'on' holds dates, but 't1' holds num"),
    "no start": ({}, {"start": None}, "repeats a patient.*start="),
    "early event": ({"died": [0, 1, 0, 0, 0]}, {"events": "died"}, r"last row.*\(id a\)"),
    "labelled event": ({"died": "dead"}, {"events": "died"}, "pd.Categorical"),
    "unknown event": ({}, {"events": "dead"}, "Did you mean 'died'"),
    "two onsets": ({"on": [1, 1, 1, 1, 25]}, {"onsets": {"a": "on"}}, r"changes.*\(id a\)"),
    "visit taken": ({"visit": 1}, {}, "two columns named 'visit'"),
    "onset taken": ({}, {"onsets": {"dose": "t0"}}, "two columns named 'dose'"),
    "measure taken": ({}, labs(dose=1), "two columns named 'dose'"),
    "tied measures": ({}, labs(day=5), r"'cd4'.*two values at one time.*\(id a\)"),
    "undated measure": ({}, labs(day=[0, None]), "'day' of measurements is missing"),
    "other ids": ({}, labs(id=1), "No 'id' of measurements"),
    "rows": ({}, {"every": 1e-300}, "limit"),
    "cells": (dict.fromkeys("abcdefghijklmnop", 0), {"every": 3e-6}, "limit.*cells"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_is_named(rows, fault):
    columns, options, words = FAULTS[fault]
    with pytest.raises(DataError, match=words):
        split_followup(rows.assign(**columns), **{**ROWS, **options})


@pytest.mark.parametrize("every", [0, -1, np.nan, np.inf, True, None, "30D"])
def test_every_is_a_length(rows, every):
    with pytest.raises(calmsm.CalmsmError, match="every must be"):
        split_followup(rows, **{**ROWS, "every": every})
