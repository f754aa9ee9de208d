"""Sequential trials whose time is not the time since each clone's entry."""

import re

import numpy as np

from calmsm import VisitWarning
from calmsm.checks import clocks
from checks.entry_points import BARE, CURVES, IPW, Analysis
from checks.simulated import changed
from checks.table import OWN_FORMULA, Row

EVERY = {"emulate_trial": {"trials": "every", "eligible": "lag(ever(started), fill=0) == 0"}}
SEQUENTIAL = Analysis(treatment="started", assignment="initiation", options=EVERY)
POOLED = SEQUENTIAL.but(outcome="death", options=EVERY | {"fit_msm": {"family": "binomial"}})
SINCE_ENTRY = "Surv(start - first(start), stop - first(start), death)"
NO_CLONES = {f"*fit_weights {IPW} {BARE}": "Without clones, follow-up has no entry of its own."}

ROWS = [
    Row(
        clocks.uneven_follow_up,
        VisitWarning,
        "'visit' are unevenly spaced.*followup 0 pools visits that last 1 with .* up to 10",
        slip=SEQUENTIAL.but(data=changed(visit=lambda d: np.array([0, 1, 2, 12])[d["visit"]])),
        correct=SEQUENTIAL.but(data=changed(visit=lambda d: np.array([0, 31, 59, 90])[d["visit"]])),
        cells=NO_CLONES,
    ),
    Row(
        clocks.cohort_clock_in_surv,
        VisitWarning,
        "'start' does not count from each clone's entry.*" + re.escape(SINCE_ENTRY),
        slip=SEQUENTIAL,
        correct=SEQUENTIAL.but(outcome=SINCE_ENTRY),
        cells=NO_CLONES | {"Trial.curves": OWN_FORMULA},
    ),
    Row(
        clocks.cohort_clock_in_terms,
        VisitWarning,
        "The MSM's time, 'stop', does not count .* Write followup in its place",
        slip=POOLED.but(terms="{treatment} + factor(stop)"),
        correct=POOLED.but(terms="{treatment} + factor(followup) + first(stop)"),
        cells=NO_CLONES | {CURVES: "Curves take their time from Surv()."},
    ),
]
