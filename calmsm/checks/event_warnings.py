"""Checks of what an MSM takes as its events."""

import re

import numpy as np

from calmsm.analysis.msm.course import read_course
from calmsm.analysis.msm.outcome import Outcome
from calmsm.errors import CodingWarning, CompetingEventWarning
from calmsm.messages import listing, warn
from calmsm.panel.values import Factor

_NO_EVENT = re.compile(r"alive|living|surviv(ed|or)|censor(ed)?|no[ _-]?event|none", re.IGNORECASE)


def check_events(outcome: Outcome) -> None:
    if outcome.family == "cox":
        _check_labels(outcome)
        _check_against_deaths(outcome)
    analysis, other = outcome.study.analysis, outcome.competing
    if analysis is None or other is None:
        return
    events = outcome.study.rows[other.response.values == 1]
    if len(both := np.intersect1d(events, analysis.follow.last_row[analysis.follow.dropped])):
        warn(
            CompetingEventWarning,
            f"The censoring model counts the competing event {other.response.name!r} as dropout on "
            f"{outcome.study.table.describe(both)}, so the weights stand in for patients who had "
            "it. Name both events in fit_weights, as event=[...].",
        )


def _check_labels(outcome: Outcome) -> None:
    """Of two labels the second is the event, which "Dead" and "Living" get the wrong way round."""
    node = outcome.left_side[-1]
    column = outcome.evaluator.vector(node)
    # Where rows follow the event, the check of counting-process rows speaks.
    if not isinstance(column, Factor) or read_course(outcome).stray.mean() > 0.5:
        return
    labels = column[outcome.study.rows[outcome.response.values == 1]].used_levels()
    if any(isinstance(label, str) and _NO_EVENT.fullmatch(label.strip()) for label in labels):
        warn(
            CodingWarning,
            f"In {node.text!r}, {listing(labels)} counts as the event, as it is the second level. "
            f"If it is not, write {node.text} != {labels[0]!r} in Surv().",
        )


def _check_against_deaths(outcome: Outcome) -> None:
    """With starts, a reversed event shows in the rows that follow it; without, only here."""
    study, response = outcome.study, outcome.response
    if study.analysis is None or outcome.has_starts or outcome.competing is not None:
        return
    if np.array_equal(study.analysis.cohort.died[study.rows], response.values == 0):
        warn(
            CodingWarning,
            f"{response.name!r} is 1 exactly where the event= of the weights is 0, so this is a "
            "model of being censored. If that is the wrong way round, put the event in Surv().",
        )
