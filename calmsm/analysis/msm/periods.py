"""The times of a regime's curve, and the periods over which it is built up."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from calmsm.analysis.msm.outcome import Outcome
from calmsm.analysis.ties import as_known, tie_times
from calmsm.arrays import Floats, Ints
from calmsm.errors import CalmsmError, DataError
from calmsm.messages import is_number, listing
from calmsm.models.cox import Cox

# In `Periods.shown`: a time before the first period has ended, when nobody has had the event.
AT_START = -1


@dataclass(frozen=True, eq=False)
class Periods:
    """Period k takes its terms from the `source[k]`-th of `visits`.

    The curve has a row for each of `labels`, with its value at the end of period `shown`.
    """

    visits: Ints
    source: Ints
    shown: Ints
    labels: pd.Index
    # The column whose values the labels are, and the rows that lie past the end of follow-up.
    axis: str
    is_beyond: Any
    # For a Cox model, the time in Surv() at which each period ends.
    ends: Floats | None = None
    # Whether the visits have no place on that scale, so that terms must not change over them.
    is_timeless: bool = False


def periods_of(outcome: Outcome, times: Any, is_cumulative: bool) -> Periods:
    """By visit; but on the scale of Surv() where its intervals do not line up with visits."""
    study = outcome.study
    visits, place = np.unique(study.schedule.visit[study.rows], return_inverse=True)
    if outcome.intervals is None:
        if study.table.time is None and (np.diff(outcome.model.patient) == 0).any():
            raise CalmsmError("Regimes on long data need the visits: pass time= to fit_msm.")
        return _by_visit(outcome, visits, times, between=is_cumulative)
    start, stop = (pd.Series(each).groupby(place) for each in outcome.intervals)
    starts = start.min().to_numpy()
    ends = stop.max().to_numpy()
    if not (len(visits) > 1 and (starts[1:] >= ends[:-1]).all()):
        return _by_surv_time(outcome, visits, times, None)
    clock, tied_ends = tie_times(_visit_times(outcome, visits), ends)
    if times is not None and (clock == tied_ends).all():
        return _by_surv_time(outcome, visits, times, ends)
    by_visit = _by_visit(outcome, visits, times, between=False)
    cuts = _cuts(outcome, ends)
    shown = np.searchsorted(cuts, ends)[by_visit.shown]
    source = np.searchsorted(ends, cuts)
    return replace(by_visit, source=source, shown=shown, ends=cuts)


def _visit_times(outcome: Outcome, visits: Ints) -> Floats:
    """The visits' times, or their numbers where they are counted."""
    schedule = outcome.study.schedule
    if schedule.renumbered or schedule.table.time is None:
        return visits * 1.0
    times = np.zeros(schedule.last + 1)
    times[schedule.visit[outcome.study.rows]] = schedule.table.times[outcome.study.rows]
    return times[visits]


def _by_visit(outcome: Outcome, visits: Ints, times: Any, between: bool) -> Periods:
    """With `between`, a time that is no visit takes the value of the last visit before it."""
    schedule = outcome.study.schedule
    every = np.arange(len(visits))
    labels = schedule.labels[visits]
    is_counted = schedule.renumbered or schedule.table.time is None
    axis = "visit" if is_counted else str(schedule.table.time)
    if times is None:
        return Periods(visits, every, every, labels, axis, np.zeros(len(visits), dtype=bool))
    given, asked = _read_times(times, _number if is_counted else schedule.table.time_value)
    clock, asked = tie_times(_visit_times(outcome, visits), asked)
    shown = np.searchsorted(clock, asked, side="right") - 1
    is_beyond = asked > clock[-1]
    if not between and (odd := ~np.isin(asked, clock) & ~is_beyond).any():
        raise DataError(
            f"times has {listing(given[odd], quote=False)}, but this curve is defined only at the "
            f"fitted visits, where {axis!r} is {listing(labels, 12, quote=False)}."
        )
    return Periods(visits, every, shown, given, axis, is_beyond)


def _by_surv_time(outcome: Outcome, visits: Ints, times: Any, ends: Floats | None) -> Periods:
    """`ends` are those of the visits' intervals, if the patients share them."""
    assert outcome.intervals is not None
    stops = np.unique(outcome.intervals.stop)
    if times is None:
        asked = _event_times([outcome])
        labels = pd.Index(asked)
    else:
        labels, asked = _read_times(times, _number)
        # A time that is a stop but for rounding includes the events at that stop.
        asked = as_known(asked, stops)
    within = np.minimum(asked, stops[-1])
    cuts = _cuts(outcome, within if ends is None else np.append(within, ends))
    source = np.zeros(len(cuts), np.intp) if ends is None else np.searchsorted(ends, cuts)
    shown = np.searchsorted(cuts, within)
    axis = outcome.left_side[-2].text
    return Periods(visits, source, shown, labels, axis, asked > stops[-1], cuts, ends is None)


def _event_times(causes: list[Outcome]) -> Floats:
    models = [cause.model.model for cause in causes]
    return np.unique(np.concatenate([model.times for model in models if isinstance(model, Cox)]))


def _cuts(outcome: Outcome, needed: Floats) -> Floats:
    """One hazard adds up over any period, but with two the order of the events matters."""
    if outcome.competing is None:
        return np.unique(needed)
    events = _event_times(outcome.causes)
    return np.union1d(needed, events[events <= needed.max()])


def _number(label: Any) -> float:
    return float(label) if is_number(label) else np.nan


def _read_times(times: Any, value_of: Any) -> tuple[pd.Index, Floats]:
    """As the user wrote them, and as numbers; in order, and each once."""
    given = list(times) if pd.api.types.is_list_like(times) else [times]
    values = np.array([value_of(t) if pd.api.types.is_scalar(t) else np.nan for t in given], float)
    if not len(values) or not np.isfinite(values).all():
        raise CalmsmError(
            f"times must hold one or more times on the scale of the curve's own; got "
            f"{listing(given) or 'none'}."
        )
    values, first = np.unique(values, return_index=True)
    return pd.Index([given[place] for place in first]), values
