"""How a 0/1 outcome runs over each patient's rows, which decides what its curves can mean."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from calmsm.analysis.msm.outcome import Outcome, is_last_fitted
from calmsm.arrays import Bools

# "event" and "survival": the 1s, or the 0s, end follow-up, but for a few stray rows at most.
# "first": follow-up goes on after an event, yet nobody has two. "lasting": a 1 stays 1.
# "flag": a patient's rows all agree. "other": not 0/1, one row a patient, or able to recur.
Pattern = Literal["event", "survival", "first", "lasting", "flag", "other"]
# How many coincidences chance must predict, before their absence says anything.
_TELLING = 5


@dataclass(frozen=True, eq=False)
class OutcomeCourse:
    """`event` marks the fitted rows with the event, and `stray` those that more rows follow."""

    pattern: Pattern
    event: Bools
    stray: Bools


def read_course(outcome: Outcome) -> OutcomeCourse:
    """A Cox model's outcome is always an event; any other's pattern is read from its values."""
    ones = outcome.response.values == 1
    is_last = is_last_fitted(outcome)
    pattern: Pattern = "other"
    if outcome.family == "cox":
        pattern = "event"
    elif outcome.is_binary and not is_last.all():
        pattern = _pattern(outcome, ones, is_last)
    event = ~ones if pattern == "survival" else ones
    return OutcomeCourse(pattern, event, event & ~is_last)


def _pattern(outcome: Outcome, ones: Bools, is_last: Bools) -> Pattern:
    """For a 0/1 outcome with several rows to a patient."""
    if is_last[ones].all():
        return "event"
    if is_last[~ones].all():
        return "survival"
    step = np.diff(ones.astype(int))[~is_last[:-1]]
    if not step.any():
        return "flag"
    # At the last visit everyone's follow-up ends, whatever the outcome.
    visit = outcome.study.schedule.visit[outcome.study.rows]
    early = visit < visit.max()
    if _ends_follow_up(ones[early], is_last[early]):
        return "event"
    if _ends_follow_up(~ones[early], is_last[early]):
        return "survival"
    if (step >= 0).all():
        return "lasting"
    patient = outcome.model.patient
    sizes = np.bincount(patient)
    pairs = (sizes * (sizes - 1) / 2).sum() * ones.mean() ** 2
    return "first" if np.bincount(patient, ones).max() == 1 and pairs > _TELLING else "other"


def _ends_follow_up(marked: Bools, is_last: Bools) -> bool:
    """On most of these rows, and far more often than on the others."""
    if marked.all() or not marked.any():
        return False
    return bool(is_last[marked].mean() >= max(0.5, (1 + is_last[~marked].mean()) / 2 - 0.05))
