"""Who drops out, once gaps='renumber' has made a record with a missed visit look short."""

import numpy as np

from calmsm.analysis.weights.cohort import Cohort
from calmsm.analysis.weights.specification import Specification
from calmsm.arrays import Bools, Ints
from calmsm.errors import VisitWarning
from calmsm.messages import warn
from calmsm.panel.visits import Schedule


def short_completers(schedule: Schedule) -> Bools:
    """The rows at the last time of all, of patients who have fewer visits than others there."""
    table = schedule.table
    at_end = table.times == table.times.max()
    is_short = schedule.visit < schedule.last
    return np.asarray(at_end & is_short & (at_end & ~is_short).any())


def dropouts_by_visit(spec: Specification, cohort: Cohort) -> Ints:
    """The cohort's causes of dropout, less those of patients whom no visit could have followed."""
    schedule = cohort.schedule
    if not schedule.renumbered or spec.censored_before_outcome:
        return cohort.cause
    assert spec.dropout is not None
    cause = cohort.cause
    # A final outcome is read at the last visit by number, which these patients do lack.
    if spec.outcome_at == "every":
        cause = cause * ~short_completers(schedule)
    if not spec.dropout.flags:
        _warn_of_completers(spec, schedule, (cause > 0) & ~cohort.died)
    return cause


def _warn_of_completers(spec: Specification, schedule: Schedule, lost: Bools) -> None:
    """Off a shared schedule, only the length of follow-up hints at who completed the study."""
    table = schedule.table
    span = table.times - table.times[table.first_row]
    if (complete := lost & (span >= np.median(span[schedule.visit == schedule.last]))).any():
        remedy = "If they completed the study, flag the real dropouts, as in 'dropout ~ terms'."
        if spec.outcome_at == "final":
            remedy = (
                "Their final outcomes are not used. To use them, add a row for each missed visit, "
                "with the last values carried forward."
            )
        warn(
            VisitWarning,
            "With gaps='renumber' and no left side in censoring, every patient with fewer rows "
            f"than the most is a dropout. But {table.describe(complete)} end a record that spans "
            f"as much of {table.time!r} as a complete one. {remedy}",
        )
