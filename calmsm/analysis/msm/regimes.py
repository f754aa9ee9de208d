"""Estimates and intervals of the curves under treatment regimes, and of their contrasts."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from calmsm.analysis.msm.fitting import EstimatedMSM
from calmsm.analysis.msm.outcome import Outcome
from calmsm.analysis.msm.periods import periods_of
from calmsm.analysis.msm.quantity import Quantity, choose_quantity
from calmsm.analysis.msm.regime_curves import RegimeCurve
from calmsm.analysis.msm.regime_errors import (
    Statistic,
    delta_method_variance,
    replicate_draws,
)
from calmsm.analysis.msm.regime_terms import regime_blocks
from calmsm.analysis.msm.trial_regimes import trial_curves
from calmsm.analysis.time_at_risk import warn_of_calendar_time, warn_of_short_visits
from calmsm.arrays import Bools, Floats
from calmsm.errors import CalmsmError, ExtrapolationWarning, NoEstimateWarning
from calmsm.inference.contrasts import EffectMeasure
from calmsm.inference.intervals import Estimate, check_alpha
from calmsm.inference.resampling import Resampled
from calmsm.inference.scales import PLAIN, Scale
from calmsm.limits import LimitError
from calmsm.messages import listing, warn

# Distinct patients x event times x regimes, for a Cox model's curves; and the like for its errors.
COX_CURVE_CELLS = 500_000_000
_FEWER_TIMES = "Ask for a few times=, or round the times in Surv(); competing= needs the latter."


@dataclass(frozen=True)
class Request:
    """The arguments of predict_regimes."""

    regimes: Any
    reference: Any
    contrast: str | None
    quantity: str | None
    times: Any
    alpha: float

    def measure(self) -> EffectMeasure | None:
        """How regimes are set against the reference, if there is one."""
        regimes, reference = self.regimes, self.reference
        if not isinstance(regimes, Mapping) or not regimes:
            raise CalmsmError("regimes must name each regime, as in {'always': {'art': 1}}.")
        if reference is None:
            if self.contrast is not None:
                raise CalmsmError(
                    "contrast has no effect without reference, the regime to compare with."
                )
            return None
        measure = EffectMeasure.read(self.contrast or "difference")
        if reference not in list(regimes) or len(regimes) < 2:
            raise CalmsmError(
                f"reference={reference!r} must be one of two or more regimes: {listing(regimes)}."
            )
        return measure


def regime_table(
    fitted: EstimatedMSM, cov_type: str, resampled: Resampled | None, request: Request
) -> pd.DataFrame:
    outcome, reference = fitted.outcome, request.reference
    measure, alpha = request.measure(), check_alpha(request.alpha)
    quantity = choose_quantity(outcome, request.quantity)
    periods = periods_of(outcome, request.times, quantity.is_cumulative)
    _check_time_scale(outcome, quantity)
    if outcome.study.copies is not None:
        curves = trial_curves(outcome, request.regimes, periods, quantity)
    else:
        blocks = regime_blocks(outcome, request.regimes, periods, quantity.is_cumulative)
        curves = {
            name: RegimeCurve(outcome, own, periods, quantity) for name, own in blocks.items()
        }
    unknown = {} if request.times is None else past_follow_up(curves)
    base = None if reference is None else curves.pop(reference)
    statistic = Statistic(list(curves.values()), base, measure)
    if outcome.family == "cox" and statistic.cells * len(outcome.causes) ** 2 > COX_CURVE_CELLS:
        raise LimitError(
            f"Curves for so many distinct patients over {len(periods.source):,} event times are "
            f"past the limit of {COX_CURVE_CELLS:,} cells. {_FEWER_TIMES}"
        )

    scale = measure.scale if measure else regime_scale(outcome.family == "binomial", quantity.name)
    values = statistic(fitted.state, outcome.study.population())[0]
    if unknown:
        values[
            np.concatenate([unknown[name] | unknown.get(reference, False) for name in curves])
        ] = np.nan
    if resampled is None:
        estimate = Estimate(values, _analytic_variance(statistic, fitted, cov_type, len(values)))
    else:
        estimate = resampled.estimate(values, replicate_draws(statistic, resampled))

    names = [name for name in curves for _ in periods.labels]
    times = periods.labels[np.tile(np.arange(len(periods.labels)), len(curves))]
    columns = {"regime": names, "time": times, "estimate": values}
    table = pd.DataFrame({**columns, **estimate.columns(alpha, scale)})
    table.attrs = {
        "quantity": quantity.name,
        **dict.fromkeys(["contrast", "reference", "direction"]),
        "description": quantity.description,
        "time": periods.axis,
        "scale": "identity" if scale == PLAIN else scale.transform,
    }
    if measure:
        table.attrs.update(measure.attrs("regime", reference))
    return table


def regime_scale(is_binomial: bool, quantity: str) -> Scale:
    """A probability's confidence interval is symmetric in its logit."""
    return Scale("logit", "risk") if quantity != "mean" or is_binomial else PLAIN


def _check_time_scale(outcome: Outcome, quantity: Quantity) -> None:
    if outcome.intervals is not None:
        warn_of_calendar_time(outcome.left_side, outcome.study.table)
    elif quantity.is_cumulative and not outcome.predictor.special("offset"):
        events = [cause.response.values != quantity.is_reversed for cause in outcome.causes]
        warn_of_short_visits(outcome.study, np.any(events, axis=0))


def _analytic_variance(
    statistic: Statistic, fitted: EstimatedMSM, cov_type: str, size: int
) -> Floats:
    """NaN, with a warning, where it would take too long."""
    if fitted.outcome.family == "cox":
        evaluations = sum(2 * len(cause.params) + 2 for cause in fitted.causes)
        # A step of the sparse products costs about a fifth of a cell of a curve.
        work = statistic.cells * evaluations * len(fitted.causes) ** 2
        work += size * len(fitted.study.rows) * len(fitted.causes) // 5
        if work > COX_CURVE_CELLS:
            warn(
                NoEstimateWarning,
                f"The intervals are left empty: over so many times and patients they are past the "
                f"limit of {COX_CURVE_CELLS:,} cells. {_FEWER_TIMES}",
            )
            return np.full(size, np.nan)
    return delta_method_variance(statistic, fitted, cov_type)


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
