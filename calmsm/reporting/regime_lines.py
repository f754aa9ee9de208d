"""A table of regimes' risks as it is drawn: in elapsed time, from the start of follow-up."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from calmsm.analysis.msm.outcome import Outcome
from calmsm.analysis.msm.periods import Periods, periods_of
from calmsm.arrays import Bools, Floats
from calmsm.display.curve_plots import regime_curves
from calmsm.display.plots import mark_no_effect
from calmsm.engine.curves import covering
from calmsm.messages import check_flag
from calmsm.reporting.curve_lines import AtRisk, add_numbers_at_risk, read_at_risk
from calmsm.reporting.term_labels import renamed

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False)
class TimeAxis:
    """`shown` has the time that has passed at each row of a regime's curve."""

    name: str
    shown: Floats
    # Each fitted row's interval.
    start: Floats
    stop: Floats


def draw_regimes(
    table: pd.DataFrame,
    outcomes: list[Outcome],
    times: Any,
    ax: "Axes | None",
    at_risk: AtRisk = True,
    bands: bool = True,
    labels: Any = None,
) -> "Axes":
    """Draw the result of `predict_regimes` at `times`. `outcomes` has one for each data set."""
    counted = read_at_risk(at_risk)
    bands = check_flag("bands", bands)
    meaning = table.attrs
    regimes = [*table["regime"].unique(), *filter(None, [meaning.get("reference")])]
    words = dict(zip(regimes, renamed(regimes, labels)))
    table = table.assign(regime=table["regime"].map(words))
    what = meaning["description"]
    if meaning["contrast"]:
        reference = words.get(meaning["reference"], meaning["reference"])
        what += f": {meaning['contrast']} against {reference}"
    if meaning["quantity"] == "mean" or table["regime"].is_unique:
        is_timed = times is not None or not outcomes[0].study.schedule.is_single
        ax = regime_curves(table, meaning["time"] if is_timed else "", what, bands, ax)
    else:
        periods = [periods_of(outcome, times, True) for outcome in outcomes]
        clocks = list(map(_time_axis, outcomes, periods))
        steps = periods[0].is_timeless and times is None
        ax = regime_curves(
            _from_the_start(table, clocks[0]), clocks[0].name, what, bands, ax, steps
        )
        if not meaning["contrast"]:
            ax.set_ylim(max(ax.get_ylim()[0], 0), min(ax.get_ylim()[1], 1.02))

        def count(ticks: Floats, weighted: bool) -> list[list[Floats]]:
            return [_counts(*each, ticks, weighted) for each in zip(outcomes, clocks)]

        if counted:
            groups = [words.get(name, name) for name in _groups_at_risk(outcomes[0])]
            add_numbers_at_risk(ax, counted, groups, count)
    if meaning["contrast"]:
        mark_no_effect(ax.axhline, meaning["contrast"] == "ratio")
    return ax


def _time_axis(outcome: Outcome, periods: Periods) -> TimeAxis:
    """The time of Surv() if the MSM has one, and otherwise that of the visits."""
    if outcome.intervals is not None and periods.ends is not None:
        start, stop = outcome.intervals
        start = np.where(np.isfinite(start), start, min(stop.min(), 0))
        # On an axis, "stop" would read as stopping treatment.
        name = "time" if (text := outcome.left_side[-2].text) == "stop" else text
        return TimeAxis(name, periods.ends[periods.shown], start, stop)
    name, edges = _visit_edges(outcome, periods)
    place = np.searchsorted(periods.visits, outcome.study.schedule.visit[outcome.study.rows])
    return TimeAxis(name, edges[periods.shown + 1], edges[place], edges[place + 1])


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


def _from_the_start(table: pd.DataFrame, axis: TimeAxis) -> pd.DataFrame:
    """Nobody has had the event at the start, so a ratio of risks has no value there."""
    is_survival = table.attrs["quantity"] == "survival"
    contrast = table.attrs["contrast"]
    value = {None: 1.0 * is_survival, "difference": 0.0, "ratio": 1.0 if is_survival else np.nan}
    first = dict.fromkeys(("estimate", "lower", "upper"), value[contrast])
    parts = []
    for name, rows in table.groupby("regime", sort=False):
        parts.append(pd.DataFrame([{"regime": name, "time": float(axis.start.min()), **first}]))
        parts.append(rows.assign(time=axis.shown))
    return pd.concat(parts, ignore_index=True)


def _groups_at_risk(outcome: Outcome) -> dict[str, Bools]:
    """A regime's curve rests on every patient, unless the rows belong to arms."""
    arms = outcome.study.arms(outcome.study.rows)
    return {"all patients" if arm is None else str(arm): rows for arm, rows in arms.items()}


def _counts(outcome: Outcome, axis: TimeAxis, times: Floats, weighted: bool) -> list[Floats]:
    """The fitted rows with start < time <= stop; at the very start, those that open then."""
    origin = axis.start.min()
    nudge = 1e-9 * (axis.stop.max() - origin)
    amounts = outcome.study.weights if weighted else np.ones(len(axis.start))
    first = np.maximum(times - nudge, origin + nudge).searchsorted(axis.start, "right")
    past = (times - nudge).searchsorted(axis.stop, "right")
    groups = _groups_at_risk(outcome).values()
    return [covering(amounts[own], first[own], past[own], len(times)) for own in groups]
