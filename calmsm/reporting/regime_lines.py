"""A table of regimes' risks as it is drawn: in elapsed time, from the start of follow-up."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from calmsm.analysis.msm.outcome import Outcome
from calmsm.analysis.msm.periods import Periods
from calmsm.analysis.trial.study import TrialStudy
from calmsm.arrays import Floats


@dataclass(frozen=True, eq=False)
class Clock:
    """`shown` has the time that has passed at each row of a regime's curve."""

    name: str
    shown: Floats
    # Each fitted row's interval.
    start: Floats
    stop: Floats


def clock_of(outcome: Outcome, periods: Periods) -> Clock:
    if outcome.intervals is not None and periods.ends is not None:
        start, stop = outcome.intervals
        start = np.where(np.isfinite(start), start, min(stop.min(), 0))
        # On an axis, "stop" would read as stopping treatment.
        name = "time" if (text := outcome.left_side[-2].text) == "stop" else text
        return Clock(name, periods.ends[periods.shown], start, stop)
    name, edges = _visit_edges(outcome, periods)
    place = np.searchsorted(periods.visits, outcome.study.schedule.visit[outcome.study.rows])
    return Clock(name, edges[periods.shown + 1], edges[place], edges[place + 1])


def _visit_edges(outcome: Outcome, periods: Periods) -> tuple[str, Floats]:
    """The start of follow-up, then the time by which each visit's outcome is known."""
    schedule = outcome.study.schedule
    labels = schedule.labels[periods.visits]
    if labels.dtype.kind in "iuf":
        times = labels.to_numpy(float)
        gaps = np.diff(times)
        if schedule.has_baseline or periods.visits[0] > 1:
            return periods.axis, np.append(float(schedule.labels[periods.visits[0] - 1]), times)
        if times[0] > 0:
            return periods.axis, np.append(max(times[0] - gaps.min(initial=times[0]), 0), times)
        # A visit 0 has events of its own, which cannot be drawn at time 0.
        if times[0] == 0 and len(gaps) and np.allclose(gaps, gaps[0]):
            return f"{periods.axis} + {gaps[0]:g}", np.append(0, times + gaps[0])
    return "Visits completed", np.arange(len(labels) + 1.0)


def from_the_start(table: pd.DataFrame, clock: Clock) -> pd.DataFrame:
    """Nobody has had the event at the start, so a ratio of risks has no value there."""
    is_survival, contrast = table.attrs["quantity"] == "survival", table.attrs["contrast"]
    value = {None: 1.0 * is_survival, "difference": 0.0, "ratio": 1.0 if is_survival else np.nan}
    first = dict.fromkeys(("estimate", "lower", "upper"), value[contrast])
    parts = []
    for name, rows in table.groupby("regime", sort=False):
        parts.append(pd.DataFrame([{"regime": name, "time": float(clock.start.min()), **first}]))
        parts.append(rows.assign(time=clock.shown))
    return pd.concat(parts, ignore_index=True)


def counts_at_risk(outcome: Outcome, clock: Clock, times: Floats) -> dict[str, Floats]:
    """The fitted rows with start < time <= stop; at the very start, those that open then.

    A regime's curve rests on every patient, so only a trial has a count for each strategy.
    """
    study = outcome.study
    groups = {"all patients": np.ones(len(study.rows), dtype=bool)}
    if isinstance(study, TrialStudy):
        arm = study.trial.rows.arm[study.table.patient[study.rows]]
        groups = {str(name): arm == n for n, name in enumerate(study.trial.protocol.names)}
    origin = clock.start.min()
    nudge = 1e-9 * (clock.stop.max() - origin)
    counts = {}
    for name, own in groups.items():
        begun = np.sort(clock.start[own]).searchsorted(np.maximum(times - nudge, origin + nudge))
        counts[name] = 1.0 * begun - np.sort(clock.stop[own]).searchsorted(times - nudge)
    return counts
