"""Curves without a time scale, or without enough patients at risk along it."""

import re

import numpy as np
import pandas as pd

from calmsm import ClusteringWarning, CodingWarning, QuantityWarning
from calmsm.checks import groups
from checks.entry_points import MSM, Analysis
from checks.simulated import changed, cohort
from checks.table import OWN_FORMULA, Row


def dated():
    data = cohort()
    entry = pd.Timestamp("2020-01-01") + pd.to_timedelta(data["id"] % 5, "D")
    return data.assign(
        opened=entry + pd.to_timedelta(30 * data["start"], "D"),
        closed=entry + pd.to_timedelta(30 * data["stop"], "D"),
    )


def late_entry():
    """One patient enters alone, and dies before any other enters."""
    data = cohort()
    early = data.loc[data["death"] == 1, "id"].iloc[0]
    data.loc[data["id"] == early, "a"] = 1
    delay = np.where(data["id"] == early, 0, 10)
    return data.assign(start=data["start"] + delay, stop=data["stop"] + delay)


ONE_TREATED = changed(a=lambda d: (d["id"] == 0) * 1)
SINCE_ENTRY = "Surv(opened - first(opened), closed - first(opened), death)"

ROWS = [
    Row(
        groups.calendar_time,
        CodingWarning,
        "'closed' holds dates.*" + re.escape(SINCE_ENTRY),
        slip=Analysis(dated, outcome="Surv(opened, closed, death)"),
        correct=Analysis(dated, outcome=SINCE_ENTRY),
        cells={
            MSM: "Calendar time is a valid scale for a Cox model, whose fit shows no times.",
            "Trial.curves": OWN_FORMULA,
        },
    ),
    Row(
        groups.lone_group,
        ClusteringWarning,
        "has one patient or cluster only",
        slip=Analysis(ONE_TREATED, denominator="1", calibrate=False),
        cells={MSM: "An MSM has coefficients, and no groups with variances of their own."},
    ),
    Row(
        groups.emptied_risk_set,
        QuantityWarning,
        "everyone at risk at .* has an event, so survival stays 0",
        slip=Analysis(late_entry),
        correct=Analysis(late_entry, outcome="Surv(visit, visit + 1, death)"),
        cells={
            MSM: "A Cox model's coefficients are no product over time, so later entrants count.",
            "Trial.curves": "Every clone enters at followup 0, so none enters late.",
        },
    ),
]
