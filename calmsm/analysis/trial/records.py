"""The original rows of a trial: treatment, events, dropout, and which rows each model takes."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from calmsm.analysis.responses import Response, after_first_change, read_binary
from calmsm.analysis.trial.protocol import ADDED_COLUMNS
from calmsm.analysis.trial.visits import at_last_visit, warn_of_completers
from calmsm.analysis.weights.cohort import Cohort, read_cohort
from calmsm.analysis.weights.specification import Specification
from calmsm.arrays import Bools, Ints
from calmsm.engine.trial.clones import Records
from calmsm.errors import AssignmentWarning, CodingWarning, DataError
from calmsm.formula.missing import require_values
from calmsm.formula.syntax import Node
from calmsm.messages import listing, warn
from calmsm.panel.frame import Frame, column_names
from calmsm.panel.table import Table
from calmsm.panel.values import as_factor, as_numbers, level_text

_MOVE_THE_EVENT = (
    "These rows record an event. If it came before the visit, flag it on the patient's last row "
    "with a treatment. Do not remove the patients."
)


@dataclass(frozen=True, eq=False)
class TrialCohort:
    """`cause` numbers from 1 the cause of dropout that follows each row, and is 0 elsewhere."""

    cohort: Cohort
    treatment: Node
    records: Records
    events: dict[Any, Bools]
    cause: Ints
    # What a row records after its covariates.
    later_nodes: list[Node]

    @property
    def table(self) -> Table:
        return self.cohort.schedule.table

    @property
    def notes(self) -> list[str]:
        """But for that on renumbering: here visits always count from each patient's start."""
        return [note for note in self.cohort.notes if "consecutive visits" not in note]

    def rows_at_risk(self, process: str) -> Ints:
        is_treatment = process == "treatment"
        return np.flatnonzero(self.records.modelled if is_treatment else self.records.may_drop_out)


def read_records(frame: Frame, spec: Specification) -> TrialCohort:
    if taken := [name for name in ADDED_COLUMNS if name in column_names(frame)]:
        raise DataError(
            f"The data already have a column {listing(taken)}, which a trial adds to its clones. "
            f"Rename it, as in data.rename(columns={{{taken[0]!r}: 'own_{taken[0]}'}})."
        )
    cohort = read_cohort(frame, spec)
    table, node = cohort.schedule.table, spec.treatments[0].node
    is_final, events = at_last_visit(table), _read_events(table, spec.events)
    # Nobody is lost after an event, or after the last visit of all.
    ends_early = table.is_last & ~is_final & ~np.any(list(events.values()), axis=0)
    cause = np.where(ends_early, cohort.cause, 0)
    may_drop_out = ~table.is_last | (cause > 0)
    if spec.dropout is None:
        cause[:], may_drop_out[:] = 0, False
    elif not spec.dropout.flags:
        cause[ends_early], may_drop_out[ends_early] = 1, True
        warn_of_completers(table, ends_early)
    treated, modelled = _read_treatment(node, spec.treatments[0].assignment, cohort)
    records = Records(treated, modelled, may_drop_out, table.is_last)
    later = [node, *(Node("name", name, str(name), 0, len(str(name))) for name in events)]
    later += spec.dropout.flags if spec.dropout else []
    return TrialCohort(cohort, node, records, events, cause, later)


def _read_events(table: Table, names: list[Any]) -> dict[Any, Bools]:
    rows = np.arange(len(table))
    flags = [read_binary(name, table.column(name), table, rows).values for name in names]
    events, taken = {}, np.zeros(len(table), dtype=bool)
    for name, values in zip(names, flags):
        if (both := taken & (values == 1)).any():
            warn(
                CodingWarning,
                f"{name!r} is 1 together with an earlier event in the list, on "
                f"{table.describe(both)}. The earlier one counts. Order the list so that this is "
                "right, or correct those rows.",
            )
        events[name] = (values == 1) & ~taken
        taken |= events[name]
    for name, values in zip(names, flags):
        if (unknown := np.isnan(values) & ~taken).any():
            raise DataError(
                f"Column {name!r} is missing on {table.describe(unknown)}. A row's outcome comes "
                "before its dropout: fill it in with 0 or 1; or, if it was never seen, remove the "
                "row and flag the dropout on the row before."
            )
    return events


def _read_treatment(node: Node, assignment: str, cohort: Cohort) -> tuple[Bools, Bools]:
    """The treated rows, and those on which treatment is modelled."""
    evaluator = cohort.evaluator
    table, column = evaluator.table, evaluator.vector(node)
    values = as_numbers(column)
    other = np.ones(len(table), bool) if values is None else (values != 0) & (values != 1)
    if values is None or (other := other & ~np.isnan(values)).any():
        found = listing(map(level_text, as_factor(column)[other].used_levels()))
        raise DataError(
            f"In a trial the treatment must be 0 or 1, but {node.text!r} has {found} on "
            f"{table.describe(other)}. Make a column that is 1 for the treatment and 0 for none."
        )
    modelled = np.ones(len(table), dtype=bool)
    if assignment == "initiation":
        known = np.flatnonzero(~np.isnan(values))
        started, returns = after_first_change(
            Response(node.text, values[known], ("0", "1")), table, known
        )
        if returns.any():
            warn(
                AssignmentWarning,
                f"With assignment='initiation', {node.text!r} should stay 1 once it has started, "
                f"but it returns to 0 on {table.describe(returns)}. The weights do not adjust for "
                "that; assignment='every' does.",
            )
        modelled = ~started
    for rows, remedy in ((modelled & cohort.died, _MOVE_THE_EVENT), (modelled, None)):
        require_values(evaluator, node, np.flatnonzero(rows), "the treatment model", remedy)
    if np.ptp(values[modelled]) == 0:
        raise DataError(
            f"The treatment {node.text!r} never varies: it is {values[0]:g} on all "
            f"{table.describe(modelled)} that are modelled, so nobody follows a strategy that "
            "requires the other value. Check its coding and your filters."
        )
    # A treatment that has started for good need not be recorded again.
    return values != 0, modelled
