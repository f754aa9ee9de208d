"""Outcomes that were lost with the patient, under weights that assume they were seen."""

from calmsm import CodingWarning, FormulaError
from calmsm.checks import row_order
from checks.entry_points import BARE, CURVES, IPW, TRIAL, Analysis
from checks.simulated import changed, cohort
from checks.table import ONLY_NUMBERS, OWN_FORMULA, Row

DROP = {"missing": "drop"}
EMPTY = Analysis(
    changed(dead=lambda d: d["death"].mask(d["lost"] == 1)),
    censoring="x",
    outcome="Surv(start, stop, dead)",
    options={"fit_msm": DROP, "fit_curves": DROP},
)
ZERO = Analysis(changed(y=lambda d: d["y"].mask(d["lost"] == 1, 0)), censoring="x", outcome="y")
FIRST = {name: {"censored_before_outcome": True} for name in ("fit_weights", "emulate_trial")}


def without_flagged_rows():
    return cohort().query("lost == 0")


def without_dropouts():
    """Transplants still end records early, and are not named as events."""
    data = cohort()
    return data[data.groupby("id")["lost"].transform("max") == 0]


ROWS = [
    Row(
        row_order.dropout_rows_removed,
        CodingWarning,
        "No row is flagged as dropout by 'lost'.*keep them and pass censored_before_outcome=True",
        slip=Analysis(without_flagged_rows, censoring="x", event=["death", "transplant"]),
        correct=Analysis(without_dropouts, censoring="x"),
        cells={f"{IPW} {BARE}": "They have no censoring= formula."},
    ),
    Row(
        row_order.dropout_reads_event,
        FormulaError,
        "dropout comes before the row's own 'death', and so cannot depend on it",
        slip=Analysis(censoring="x + death", calibrate=False, options=FIRST),
        correct=Analysis(censoring="x", calibrate=False, options=FIRST),
        cells={f"{IPW} {BARE}": "They have no censored_before_outcome."},
    ),
    Row(
        row_order.outcome_empty_at_dropout,
        CodingWarning,
        "'dead' is empty on .* drop out.*censored_before_outcome=True to fit_weights",
        slip=EMPTY,
        correct=EMPTY.but(options=FIRST),
        cells={
            "Trial.curves": OWN_FORMULA,
            TRIAL: {
                "words": "'dead' is empty on .*censored_before_outcome=True to emulate_trial",
            },
            f"{IPW} {BARE}": ONLY_NUMBERS,
        },
    ),
    Row(
        row_order.outcome_zero_at_dropout,
        CodingWarning,
        "'y' is 0 on all .* drop out.*make it empty and pass censored_before_outcome=True",
        slip=ZERO,
        correct=Analysis(censoring="x", outcome="y"),
        cells={
            CURVES: "An event that ends follow-up is 0 on a dropout's row in either order.",
            f"{IPW} {BARE}": ONLY_NUMBERS,
        },
    ),
]
