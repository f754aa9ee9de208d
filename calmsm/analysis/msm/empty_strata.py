"""The times at which a regime puts patients in a Cox stratum that has nobody at risk."""

from typing import Any, NamedTuple

import numpy as np

from calmsm.analysis.msm.outcome import Outcome
from calmsm.analysis.msm.regime_curves import RegimeCurve
from calmsm.arrays import Bools, Floats, Ints
from calmsm.errors import ExtrapolationWarning
from calmsm.messages import listing, warn

# Strata seldom begin and end together. That matters once a curve misses this fraction of the
# events, and this many.
_NOTICEABLE = 0.02
_FEWEST_EVENTS = 5


class Gaps(NamedTuple):
    """Nobody is at risk in each `stratum` from `start` to `stop`. A last gap stops at infinity."""

    stratum: Ints
    start: Floats
    stop: Floats

    @classmethod
    def of(cls, outcome: Outcome) -> "Gaps":
        """Those before, within and after the follow-up of each stratum."""
        assert outcome.intervals is not None
        stratum = np.tile(outcome.strata.codes(outcome.evaluator, outcome.study.rows), 2)
        times = np.concatenate(outcome.intervals)
        # Entries sort before exits at the same time, so that adjoining rows leave no gap.
        order = np.lexsort((times, stratum))
        stratum = stratum[order]
        times = times[order]
        at_risk = np.cumsum(np.where(order < len(order) // 2, 1, -1))
        is_first = np.diff(stratum, prepend=-1) > 0
        following = np.where(np.roll(is_first, -1), np.inf, np.roll(times, -1))
        is_empty = at_risk == 0
        return cls(
            np.append(stratum[is_first], stratum[is_empty]),
            np.append(np.full(is_first.sum(), -np.inf), times[is_empty]),
            np.append(times[is_first], following[is_empty]),
        )

    @property
    def ends(self) -> Floats:
        """Where each stratum's follow-up ends."""
        return self.start[self.stop == np.inf]


def past_their_strata(curves: dict[Any, RegimeCurve], were_asked: bool) -> dict[Any, Bools]:
    """For each regime, the rows by which every patient has been in a stratum past its end.

    They have no estimate, which draws a warning if their times `were_asked` for. A curve that
    lacks the hazard of only some patients, or only for a while, is kept with a warning.
    """
    first = next(iter(curves.values()))
    periods = first.periods
    if not first.outcome.strata.nodes or periods.ends is None:
        return dict.fromkeys(curves, np.zeros(len(periods.shown), dtype=bool))
    gaps = Gaps.of(first.outcome)
    unknown = {}
    for name, curve in curves.items():
        fractions = _fractions(curve)
        ends = np.broadcast_to(gaps.ends[:, None], fractions.shape)
        earliest = ends.min(axis=0, where=fractions > 0, initial=np.inf)
        latest = ends.max(axis=0, where=fractions > 0, initial=-np.inf)
        some, every = (
            np.logical_or.accumulate(end[periods.source] < periods.ends)[periods.shown]
            for end in (earliest, latest)
        )
        unknown[name] = every
        is_kept = ~every & ~periods.is_beyond
        if were_asked:
            _warn_of_end(name, curve, every & ~periods.is_beyond, "its", "Those rows are NaN")
        if were_asked and (some & is_kept).any():
            effect = "Their hazard counts as 0 from then on"
            _warn_of_end(name, curve, some & is_kept, "some patients'", effect)
        elif is_kept.any():
            horizon = periods.ends[periods.shown][is_kept].max()
            _warn_of_missed_events(name, curve, gaps, fractions, horizon)
    return unknown


def _fractions(curve: RegimeCurve) -> Floats:
    """The fraction of the population that the regime puts in each stratum, at each visit."""
    population = curve.outcome.study.population()
    visits = curve.blocks[0].terms[0].shape[2]
    fractions = np.zeros((len(curve.outcome.strata.seen), visits))
    for block in curve.blocks:
        own = block.patterns.pool(population[:, block.patients] / population.sum())[0]
        stratum = block.terms[0][-1].astype(np.intp)
        np.add.at(fractions, (stratum, np.arange(visits)), own[:, None])
    return fractions


def _warn_of_end(name: Any, curve: RegimeCurve, rows: Bools, whose: str, effect: str) -> None:
    periods = curve.periods
    if rows.any():
        warn(
            ExtrapolationWarning,
            f"Under the regime {name!r}, follow-up in {whose} strata() ends before "
            f"{periods.axis!r} is {listing(periods.labels[rows], quote=False)}. {effect}. "
            "Ask for earlier times.",
        )


def _warn_of_missed_events(
    name: Any, curve: RegimeCurve, gaps: Gaps, fractions: Floats, horizon: float
) -> None:
    """The events that other strata have during a gap show how much hazard the curve lacks."""
    outcome = curve.outcome
    periods = curve.periods
    assert outcome.intervals is not None and periods.ends is not None
    stop = outcome.intervals.stop
    has_event = np.any([cause.response.values == 1 for cause in outcome.causes], axis=0)
    events = np.sort(stop[has_event & (stop <= horizon)])
    visit = periods.source[periods.ends.searchsorted(events)]
    # The events are in order, so those of a gap and those of a visit are each a run of them.
    edges = visit.searchsorted(np.arange(fractions.shape[1] + 1))
    opening, closing = (
        events.searchsorted(times, "right")[:, None].clip(edges[:-1], edges[1:])
        for times in (gaps.start, gaps.stop)
    )
    missed = (fractions[gaps.stratum] * (closing - opening)).sum(axis=1)
    if missed.sum() <= max(_NOTICEABLE * len(events), _FEWEST_EVENTS):
        return
    worst = missed.argmax()
    when = f"from {gaps.start[worst]:.10g} to {gaps.stop[worst]:.10g}"
    remedy = "Make it a term of the MSM in place of a stratum"
    if gaps.start[worst] == -np.inf:
        when = f"until {gaps.stop[worst]:.10g}"
    elif gaps.stop[worst] == np.inf:
        when = f"after {gaps.start[worst]:.10g}"
        remedy += ", or ask for earlier times"
    warn(
        ExtrapolationWarning,
        f"The regime {name!r} puts patients in a level of "
        f"strata({', '.join(node.text for node in outcome.strata.nodes)}) that has nobody at risk "
        f"{when}, on the scale of {outcome.left_side[-2].text!r}. Their hazard counts as 0 there, "
        f"so the curve lacks about {missed.sum() / len(events):.0%} of the events. {remedy}.",
    )
