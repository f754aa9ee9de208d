"""Rows that count a patient more than once."""

import pandas as pd

from calmsm import ClusteringWarning, DataError
from calmsm.checks import intervals
from checks.entry_points import BARE, MSM, TRIAL, Analysis
from checks.simulated import changed, cohort, first_visit
from checks.table import OWN_FORMULA, Row


def stacked():
    """Three copies, in which every patient has been given a number of their own."""
    copies = [cohort().assign(**{".imp": m}, id=lambda d, m=m: d["id"] * 3 + m) for m in (1, 2, 3)]
    return pd.concat(copies, ignore_index=True)


def as_patients():
    """Each visit has a number of its own in `id`, and the patient's is in USUBJID."""
    data = cohort()
    return data.assign(USUBJID=data["id"], id=data.index, visit=0)


NO_ID = {"id": None, "time": None}
WITHOUT_ID = dict.fromkeys(("fit_msm", "fit_curves"), NO_ID)
HAS_ID = "Its rows are those of the patients that id names."

ROWS = [
    Row(
        intervals.stacked_imputations,
        ClusteringWarning,
        r"Column '.imp' seems to number 3 copies.*calmsm.pool",
        slip=Analysis(stacked),
        correct=Analysis(changed(**{".imp": 2})),
    ),
    Row(
        intervals.long_rows_in_weights,
        ClusteringWarning,
        "column 'USUBJID' repeats.*pass id='USUBJID' and time=",
        slip=Analysis(as_patients, options={"fit_weights": NO_ID}),
        correct=Analysis(first_visit, options={"fit_weights": NO_ID}),
        cells={
            "ipwpoint": "Each row's weight may be a factor of a product that the user takes.",
            "ipwtm emulate_trial": HAS_ID,
            BARE: "Bare weights have no models; the outcome model's own check tells of the rows.",
        },
    ),
    Row(
        intervals.long_rows_without_id,
        ClusteringWarning,
        "column 'id' repeats.*pass id='id' so that standard errors allow for it",
        slip=Analysis(options=WITHOUT_ID),
        correct=Analysis(terms="{treatment} + cluster(id)", options=WITHOUT_ID),
        cells={f"*fit_weights {TRIAL}": HAS_ID},
    ),
    Row(
        intervals.overlapping_rows,
        DataError,
        r"intervals in Surv\(\) overlap.*use Surv\((start|visit|followup), stop, death\)",
        slip=Analysis(outcome="Surv(stop, death)"),
        cells={"Trial.curves": OWN_FORMULA},
    ),
    Row(
        intervals.rows_after_event,
        DataError,
        "Follow-up goes on after the event 'a'",
        slip=Analysis(outcome="Surv(start, stop, a)"),
        cells={MSM: "A Cox model may be of repeated events.", "Trial.curves": OWN_FORMULA},
    ),
]
