"""From the user's frame to the rows of an analysis, with its deaths and dropouts."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from calmsm.analysis.responses import Response, read_binary
from calmsm.analysis.weights.specification import Specification
from calmsm.arrays import Bools, Floats, Ints
from calmsm.errors import CalmsmError, DataError, VisitWarning
from calmsm.formula.evaluate import Evaluator, columns_in
from calmsm.messages import warn
from calmsm.panel.padding import find_padding
from calmsm.panel.table import Table, require_times, sort_rows, warn_if_long
from calmsm.panel.visits import Schedule, number_visits


@dataclass(frozen=True, eq=False)
class Cohort:
    """`lost` and `died` mark rows of the schedule's table; `padding` holds the rows set aside."""

    schedule: Schedule
    evaluator: Evaluator
    lost: Bools
    died: Bools
    padding: Table
    notes: list[str]


def read_cohort(frame: pd.DataFrame, spec: Specification) -> Cohort:
    everything = _sorted_table(frame, spec)
    event, dropout = _read_flags(everything, spec)
    notes = [flag.note for flag in (event, dropout) if flag is not None and flag.note]
    blank = np.zeros(len(everything))
    died, lost = ((blank if flag is None else flag.values).copy() for flag in (event, dropout))

    padded = _padded_rows(everything, spec, died == 1)
    if padded.any():
        notes.append(f"Empty rows after follow-up were set aside: {everything.describe(padded)}.")
        # A flag on the first missed visit says the same as one on the last visit attended.
        first_empty = np.flatnonzero(padded & (everything.earlier(padded) == 0))
        lost[first_empty[lost[first_empty] == 1] - 1] = 1
    table, died, lost = everything.subset(~padded), died[~padded], lost[~padded]
    require_times(table)
    for flag, values, what in ((event, died, "event"), (dropout, lost, "dropout")):
        if flag is not None:
            _refuse_later_rows(table, values == 1, flag, what)

    schedule, keep = number_visits(table, spec.baseline, spec.gaps)
    is_cut = np.isin(table.patient, table.patient[~keep])[keep]
    if not keep.all():
        notes.append(f"Rows after a gap were set aside: {table.describe(~keep)}.")
    if keep.mean() < 2 / 3:
        warn(
            VisitWarning,
            f"gaps='censor' sets aside {1 - keep.mean():.0%} of the rows. Check that {spec.time!r} "
            "counts scheduled visits from each patient's own start, with none off the schedule.",
        )
    if schedule.renumbered:
        notes.append("Each patient's rows were numbered as consecutive visits.")
    table, died, lost = schedule.table, died[keep], lost[keep]
    if event is not None:
        known = (lost == 1) | (schedule.visit < 0) | ((schedule.visit == 0) & ~table.is_last)
        _require_flag(table, event.name, died, ~known)
    if dropout is not None:
        is_read = (schedule.visit < schedule.last) | (spec.outcome_at == "final")
        is_read |= schedule.is_single
        _require_flag(table, dropout.name, lost, is_read & (schedule.visit >= 0) & (died != 1))
    elif "censoring" in spec.formulas and schedule.is_single:
        raise CalmsmError(
            "With one row per patient, censoring needs a left side that flags the lost "
            "outcomes, as in 'lost ~ age' or 'is.na(y) ~ age'."
        )
    at_end = schedule.visit == schedule.last
    if np.isnan(died[at_end & (lost == 1)]).any():
        # Survival itself was lost with the outcome, so a death there is an outcome that was seen.
        died[at_end] = 0
    leaves = table.is_last & (schedule.visit < schedule.last) & (is_cut | (dropout is None))
    evaluator = Evaluator(table, spec.scope)
    return Cohort(
        schedule, evaluator, (lost == 1) | leaves, died == 1, everything.subset(padded), notes
    )


def _sorted_table(frame: pd.DataFrame, spec: Specification) -> Table:
    table = sort_rows(frame, spec.id, spec.time)
    if spec.time is None and not table.is_first.all():
        raise DataError(
            f"Column {spec.id!r} repeats a patient on {table.describe(~table.is_first)}. "
            "For long data, pass time= to name the column that orders the visits."
        )
    warn_if_long(table, "id= and time=")
    return table


def _read_flags(table: Table, spec: Specification) -> tuple[Response | None, Response | None]:
    rows: Ints = np.arange(len(table))
    event = dropout = None
    if spec.event is not None:
        event = read_binary(spec.event, table.column(spec.event, "event"), table, rows)
    if "censoring" in spec.formulas and (node := spec.formulas["censoring"].response) is not None:
        dropout = read_binary(node.text, Evaluator(table, spec.scope).vector(node), table, rows)
    return event, dropout


def _padded_rows(table: Table, spec: Specification, died: Bools) -> Bools:
    def left_side(name: str) -> list[str]:
        node = spec.formulas[name].response if name in spec.formulas else None
        return [] if node is None else columns_in([node], table)

    terms = [node for formula in spec.formulas.values() for node in formula.variables]
    flags = [spec.event, *left_side("censoring")]
    padded = find_padding(table, left_side("denominator"), columns_in(terms, table), flags)
    if padded.any() and died.any():
        # A row that records a death is not empty, and neither are those that lead up to it.
        padded &= (np.bincount(table.patient, died)[table.patient] == 0) | (table.earlier(died) > 0)
    return padded


def _refuse_later_rows(table: Table, flagged: Bools, flag: Response, what: str) -> None:
    if (flagged & ~table.is_last).any():
        raise DataError(
            f"Column {flag.name!r} flags the {what}, but follow-up goes on after it: "
            f"{table.describe(table.earlier(flagged) > 0)}. The flag must be 1 on a patient's "
            f"last row only. Remove the later rows, or correct the flag. {flag.note or ''}".strip()
        )


def _require_flag(table: Table, name: str, values: Floats, needed: Bools) -> None:
    if (missing := np.isnan(values) & needed).any():
        raise DataError(
            f"Column {name!r} is missing on {table.describe(missing)}. Fill it in with 0 or 1."
        )
