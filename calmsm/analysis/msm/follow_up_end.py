"""Which of the times that were asked for lie past the end of follow-up."""

from typing import Any

import numpy as np

from calmsm.analysis.msm.regime_curves import RegimeCurve
from calmsm.arrays import Bools, Floats
from calmsm.errors import ExtrapolationWarning
from calmsm.messages import listing, warn


def past_follow_up(curves: dict[Any, RegimeCurve]) -> dict[Any, Bools]:
    """For each regime, the rows that have no estimate. They draw a warning."""
    first = next(iter(curves.values()))
    outcome, periods = first.outcome, first.periods
    unknown = dict.fromkeys(curves, periods.is_beyond)
    if periods.is_beyond.any():
        warn(
            ExtrapolationWarning,
            f"times has {listing(periods.labels[periods.is_beyond], quote=False)}, past the end of "
            f"follow-up in {periods.axis!r}. The data say nothing of that, so those rows are NaN. "
            f"Ask for earlier times, on the scale of {periods.axis!r}.",
        )
    if outcome.intervals is None or periods.ends is None or not outcome.strata.nodes:
        return unknown
    ends = np.full(len(outcome.strata.seen), -np.inf)
    stratum = outcome.strata.codes(outcome.evaluator, outcome.study.rows)
    np.maximum.at(ends, stratum, outcome.intervals.stop)
    for name, curve in curves.items():
        some, every = _in_ended_strata(curve, ends, periods.ends[periods.shown])
        unknown[name] = periods.is_beyond | every
        for rows, whose, effect in (
            (every, "its", "Those rows are NaN"),
            (some & ~every, "some patients'", "Their hazard counts as 0 from then on"),
        ):
            if (rows := rows & ~periods.is_beyond).any():
                warn(
                    ExtrapolationWarning,
                    f"Under the regime {name!r}, follow-up in {whose} strata() ends before "
                    f"{periods.axis!r} is {listing(periods.labels[rows], quote=False)}. {effect}. "
                    "Ask for earlier times.",
                )
    return unknown


def _in_ended_strata(curve: RegimeCurve, ends: Floats, times: Floats) -> tuple[Bools, Bools]:
    """At each time, whether some patients, and all, are in a stratum that nobody is left in."""
    visit = curve.periods.source[curve.periods.shown]
    reach = [ends[block.terms[0][-1].astype(np.intp)] for block in curve.blocks]
    least = np.min([each.min(axis=0) for each in reach], axis=0)
    most = np.max([each.max(axis=0) for each in reach], axis=0)
    return least[visit] < times, most[visit] < times
