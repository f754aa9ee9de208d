"""Treatments whose course in the data is not the one that their model assumes."""

from calmsm import AssignmentWarning
from calmsm.checks import assignment
from checks.entry_points import BARE, Analysis
from checks.table import (
    NO_MODELS,
    ONE_ROW,
    Row,
)

STARTED = Analysis(treatment="started", assignment="initiation")
# A trial refuses a stop that breaks a strategy, and warns of the others.
MAY_STOP = {"start": [1, None], "never": 0}

ROWS = [
    Row(
        assignment.treatment_stops,
        AssignmentWarning,
        "assignment='initiation', 'a' should leave '0' for good.*assignment='every' does",
        slip=Analysis(assignment="initiation", options={"emulate_trial": {"strategies": MAY_STOP}}),
        correct=STARTED,
        cells={
            "ipwtm": {"words": "type='first', 'a' should leave '0' for good.*type='all' does"},
            "ipwpoint": ONE_ROW,
            BARE: NO_MODELS,
        },
    ),
    Row(
        assignment.dropout_as_treatment,
        AssignmentWarning,
        "'lost' is '1' only on last rows.*use censoring=",
        slip=Analysis(treatment="lost", assignment="initiation"),
        correct=Analysis(censoring="x"),
        cells={
            "ipwtm": {"words": "'lost' is '1' only on last rows.*use type='cens'"},
            "ipwpoint": ONE_ROW,
            BARE: NO_MODELS,
        },
    ),
    Row(
        assignment.settled_treatment,
        AssignmentWarning,
        "'started' never stops.*with assignment='initiation'",
        slip=STARTED.but(assignment="every"),
        correct=STARTED,
        cells={
            "ipwtm": {"words": "'started' never stops.*with type='first'"},
            "ipwpoint": ONE_ROW,
            BARE: NO_MODELS,
        },
    ),
]
