"""Checks of an MSM, or of curves, against the trial that it is fitted to."""

import numpy as np

from calmsm.analysis.msm.course import read_course
from calmsm.analysis.msm.outcome import Outcome
from calmsm.analysis.trial.entries import continued, is_assigned
from calmsm.analysis.trial.sample import TrialSample
from calmsm.arrays import Bools
from calmsm.errors import AdjustmentWarning, CompetingEventWarning
from calmsm.formula.evaluate import Evaluator, columns_in
from calmsm.formula.syntax import Node
from calmsm.messages import listing, warn
from calmsm.panel.values import comparable
from calmsm.panel.variation import is_constant_within


def check_trial_outcome(outcome: Outcome, sample: TrialSample) -> None:
    warn_of_later_covariates(sample, outcome.adjusters, outcome.evaluator)
    for cause in (cause for cause in outcome.causes if read_course(cause).pattern == "event"):
        warn_of_events_as_dropout(sample, cause.response.name, cause.response.values == 1)


def warn_of_later_covariates(sample: TrialSample, nodes: list[Node], evaluator: Evaluator) -> None:
    table = sample.trial.cohort.table

    def is_calendar(name: str) -> bool:
        visit = np.unique(table.times).searchsorted(table.times)
        return is_constant_within(comparable(table.column(name)), visit)

    names = [
        name
        for name in columns_in(nodes, table)
        if continued(sample, name, nodes, evaluator) is None
        and not (is_assigned(sample, name) or is_calendar(name))
    ]
    if names:
        warn(
            AdjustmentWarning,
            f"The formula has the time-varying covariate {listing(names)}. Adjusting for it blocks "
            "the part of the effect that runs through it, which the weights were there to avoid. "
            f"Remove it, or use its value at entry, first({names[0]}).",
        )


def warn_of_events_as_dropout(sample: TrialSample, name: str, has_event: Bools) -> None:
    """`has_event` marks the sample's rows with an event that ends follow-up."""
    rows = sample.trial.rows.origin[sample.rows[has_event]]
    if len(both := np.unique(rows[sample.trial.cohort.cause[rows] > 0])):
        warn(
            CompetingEventWarning,
            f"The censoring model counts the event {name!r} as dropout on "
            f"{sample.trial.cohort.table.describe(both)}. Name every event that ends follow-up in "
            "emulate_trial, as event=.",
        )


def warn_of_other_events(sample: TrialSample, name: str, has_event: Bools) -> None:
    """For curves, which take an event that they do not count for censoring."""
    cohort, rows = sample.trial.cohort, sample.trial.rows.origin[sample.rows]
    for other, happened in cohort.events.items():
        if (ends := happened[rows] & ~has_event).any():
            warn(
                CompetingEventWarning,
                f"The trial's event {other!r} ends follow-up without {name!r} on "
                f"{sample.table.describe(sample.rows[ends])}. The curves take that as censoring, "
                "and so give the risk had it been prevented. For the risk in its presence, use "
                "the trial's curves().",
            )
