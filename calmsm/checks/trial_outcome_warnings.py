"""Checks of an MSM, or of curves, against the trial that it is fitted to."""

import numpy as np

from calmsm.analysis.msm.course import read_course
from calmsm.analysis.msm.outcome import Outcome
from calmsm.analysis.trial.entries import continued, is_assigned
from calmsm.analysis.trial.study import TrialStudy
from calmsm.arrays import Bools
from calmsm.errors import AdjustmentWarning, CompetingEventWarning
from calmsm.formula.evaluate import Evaluator, columns_in
from calmsm.formula.syntax import Node
from calmsm.messages import listing, warn
from calmsm.panel.values import comparable
from calmsm.panel.variation import is_constant_within


def check_trial_outcome(outcome: Outcome, study: TrialStudy) -> None:
    warn_of_later_covariates(study, outcome.adjusters, outcome.evaluator)
    for cause in (cause for cause in outcome.causes if read_course(cause).pattern == "event"):
        warn_of_events_as_dropout(study, cause.response.name, cause.response.values == 1)


def warn_of_later_covariates(study: TrialStudy, nodes: list[Node], evaluator: Evaluator) -> None:
    table = study.trial.cohort.table

    def is_calendar(name: str) -> bool:
        visit = np.unique(table.times).searchsorted(table.times)
        return is_constant_within(comparable(table.column(name)), visit)

    names = [
        name
        for name in columns_in(nodes, table)
        if continued(study, name, nodes, evaluator) is None
        and not (is_assigned(study, name) or is_calendar(name))
    ]
    if names:
        warn(
            AdjustmentWarning,
            f"The formula has the time-varying covariate {listing(names)}. Adjusting for it blocks "
            "the part of the effect that runs through it, which the weights were there to avoid. "
            f"Remove it, or use its value at entry, first({names[0]}).",
        )


def warn_of_events_as_dropout(study: TrialStudy, name: str, has_event: Bools) -> None:
    """`has_event` marks the sample's rows with an event that ends follow-up."""
    rows = study.trial.rows.origin[study.rows[has_event]]
    if len(both := np.unique(rows[study.trial.cohort.cause[rows] > 0])):
        warn(
            CompetingEventWarning,
            f"The censoring model counts the event {name!r} as dropout on "
            f"{study.trial.cohort.table.describe(both)}. Name every event that ends follow-up in "
            "emulate_trial, as event=.",
        )


def warn_of_other_events(study: TrialStudy, name: str, has_event: Bools) -> None:
    """For curves, which take an event that they do not count for censoring."""
    cohort, rows = study.trial.cohort, study.trial.rows.origin[study.rows]
    for other, happened in cohort.events.items():
        if (ends := happened[rows] & ~has_event).any():
            warn(
                CompetingEventWarning,
                f"The trial's event {other!r} ends follow-up without {name!r} on "
                f"{study.table.describe(study.rows[ends])}. The curves take that as censoring, "
                "and so give the risk had it been prevented. For the risk in its presence, use "
                "the trial's curves().",
            )
