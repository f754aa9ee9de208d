"""Outcomes and times whose values do not mean what they are read as."""

import re

import numpy as np
import pandas as pd

from calmsm import CodingWarning, DataError
from calmsm.checks import coding
from checks.entry_points import BARE, CURVES, IPW, MSM, Analysis
from checks.simulated import changed, cohort, first_visit
from checks.table import OWN_FORMULA, Row, ToldEarlier


def dated():
    data = cohort()
    entry = pd.Timestamp("2020-01-01") + pd.to_timedelta(data["id"] % 5, "D")
    return data.assign(
        opened=entry + pd.to_timedelta(30 * data["start"], "D"),
        closed=entry + pd.to_timedelta(30 * data["stop"], "D"),
    )


def dated_once():
    return dated().query("visit == 0")


def labelled(event, no_event):
    return changed(first_visit, vital=lambda d: np.where(d["death"], event, no_event))


ADAM = changed(first_visit, CNSR=lambda d: 1 - d["death"])
GRADED = changed(grade=lambda d: pd.Categorical(d["y"].round().clip(-1, 1) + 2, ordered=True))
ALIVE_IS_2 = changed(
    first_visit, vital=lambda d: 2 - d["death"], days=lambda d: 90 - d["death"] * (d["id"] % 80 + 1)
)
BINOMIAL = {"fit_msm": {"family": "binomial"}}
LIVING = Analysis(labelled("Dead", "Living"), event=None, outcome="vital", options=BINOMIAL)
SINCE_ENTRY = "Surv(opened - first(opened), closed - first(opened), death)"
OWN = {"Trial.curves": OWN_FORMULA}

ROWS = [
    Row(
        coding.censoring_flag_in_weights,
        CodingWarning,
        r"event='CNSR' is read as an event where it is 1.*data\['CNSR'\] == 0",
        slip=Analysis(ADAM, event="CNSR"),
        correct=Analysis(ADAM, outcome="Surv(stop, death)"),
        cells={f"{IPW} {BARE}": "These weights take no event=."},
    ),
    Row(
        coding.censoring_flag_in_weights,
        CodingWarning,
        r"'survived' counts as the event.*data\['vital'\] != 'survived'",
        slip=Analysis(labelled("died", "survived"), event="vital"),
        correct=Analysis(labelled("dead", "alive"), event="vital", outcome="Surv(stop, vital)"),
        cells={f"{IPW} {BARE}": "These weights take no event=."},
    ),
    Row(
        coding.censoring_flag_as_event,
        CodingWarning,
        "'CNSR' is read as an event where it is 1.*write CNSR == 0 in Surv",
        slip=Analysis(ADAM, outcome="Surv(stop, CNSR)"),
        correct=Analysis(ADAM, outcome="Surv(stop, CNSR == 0)"),
        cells=OWN,
    ),
    Row(
        coding.no_event,
        CodingWarning,
        "'never' has no event on any of",
        slip=Analysis(changed(never=0), outcome="Surv(start, stop, never)"),
        cells={MSM: ToldEarlier(DataError, "'never' never varies"), **OWN},
    ),
    Row(
        coding.doubtful_event_levels,
        CodingWarning,
        "In 'vital', 'Survived' counts as the event.*write vital != 'Survived'",
        slip=Analysis(labelled("Died", "Survived"), outcome="Surv(stop, vital)"),
        correct=Analysis(labelled("Died", "Survived"), outcome="Surv(stop, vital != 'Survived')"),
        cells=OWN,
    ),
    Row(
        coding.survivors_as_events,
        CodingWarning,
        "In 'vital', 2 is read as the event.*as if 2 meant no event.*write vital == 1",
        slip=Analysis(ALIVE_IS_2, event=None, outcome="Surv(days, vital)"),
        correct=Analysis(ALIVE_IS_2, event=None, outcome="Surv(days, 3 - vital)"),
        cells={CURVES: "Curves warn of every event that is coded 1 and 2."},
    ),
    Row(
        coding.reversed_binary_labels,
        CodingWarning,
        "In 'vital', 'Living' counts as the event.*write vital == 'Dead'",
        slip=LIVING,
        correct=LIVING.but(outcome="vital == 'Dead'"),
        cells={CURVES: "Curves take Surv(), and no other outcome."},
    ),
    Row(
        coding.factor_as_number,
        CodingWarning,
        "The outcome 'grade' is a factor, but its levels, 1, 2, 3, are fitted as numbers",
        slip=Analysis(GRADED, outcome="grade"),
        correct=Analysis(GRADED, outcome="as.numeric(as.character(grade))"),
        cells={CURVES: "Curves take Surv(), and no other outcome."},
    ),
    Row(
        coding.calendar_time,
        CodingWarning,
        "'closed' holds dates.*" + re.escape(SINCE_ENTRY),
        slip=Analysis(dated, outcome="Surv(opened, closed, death)"),
        correct=Analysis(dated, outcome=SINCE_ENTRY),
        cells={MSM: "With dates of entry, the calendar is a valid scale for a Cox model.", **OWN},
    ),
    Row(
        coding.calendar_time,
        CodingWarning,
        r"'closed' holds dates.*Surv\(closed - opened, death\)",
        slip=Analysis(dated_once, outcome="Surv(closed, death)"),
        correct=Analysis(dated_once, outcome="Surv(closed - opened, death)"),
        cells=OWN,
    ),
]
