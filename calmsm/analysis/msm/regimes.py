"""Estimates and intervals of the curves under treatment regimes, and of their contrasts."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from calmsm.analysis.msm.fitting import EstimatedMSM
from calmsm.analysis.msm.follow_up_end import past_follow_up
from calmsm.analysis.msm.outcome import Outcome
from calmsm.analysis.msm.periods import periods_of
from calmsm.analysis.msm.quantity import Quantity, choose_quantity
from calmsm.analysis.msm.regime_curves import RegimeCurve
from calmsm.analysis.msm.regime_errors import (
    Scale,
    Statistic,
    delta_method_se,
    limits_on,
    replicate_draws,
)
from calmsm.analysis.msm.regime_terms import regime_blocks
from calmsm.analysis.msm.trial_regimes import trial_curves
from calmsm.analysis.time_at_risk import warn_of_calendar_time, warn_of_short_visits
from calmsm.analysis.trial.study import TrialStudy
from calmsm.arrays import Floats
from calmsm.errors import CalmsmError, NoEstimateWarning
from calmsm.inference.intervals import check_alpha, critical_value
from calmsm.inference.resampling import Resampled
from calmsm.limits import LimitError
from calmsm.messages import choose, listing, warn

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

    def checked_contrast(self) -> str | None:
        regimes, reference = self.regimes, self.reference
        if not isinstance(regimes, Mapping) or not regimes:
            raise CalmsmError("regimes must name each regime, as in {'always': {'art': 1}}.")
        if reference is None:
            if self.contrast is not None:
                raise CalmsmError(
                    "contrast has no effect without reference, the regime to compare with."
                )
            return None
        contrast = choose("contrast", self.contrast or "difference", ("difference", "ratio"))
        if reference not in list(regimes) or len(regimes) < 2:
            raise CalmsmError(
                f"reference={reference!r} must be one of two or more regimes: {listing(regimes)}."
            )
        return contrast


def regime_table(
    fitted: EstimatedMSM, cov_type: str, resampled: Resampled | None, request: Request
) -> pd.DataFrame:
    outcome, reference = fitted.outcome, request.reference
    contrast, alpha = request.checked_contrast(), check_alpha(request.alpha)
    quantity = choose_quantity(outcome, request.quantity)
    periods = periods_of(outcome, request.times, quantity.is_cumulative)
    _check_time_scale(outcome, quantity)
    if isinstance(outcome.study, TrialStudy):
        curves = trial_curves(outcome, request.regimes, periods, quantity)
    else:
        blocks = regime_blocks(outcome, request.regimes, periods, quantity.is_cumulative)
        curves = {
            name: RegimeCurve(outcome, own, periods, quantity) for name, own in blocks.items()
        }
    unknown = {} if request.times is None else past_follow_up(curves)
    base = None if reference is None else curves.pop(reference)
    statistic = Statistic(list(curves.values()), base, contrast)
    if outcome.family == "cox" and statistic.cells * len(outcome.causes) ** 2 > COX_CURVE_CELLS:
        raise LimitError(
            f"Curves for so many distinct patients over {len(periods.source):,} event times are "
            f"past the limit of {COX_CURVE_CELLS:,} cells. {_FEWER_TIMES}"
        )

    scale: Scale = "log" if contrast == "ratio" else "identity"
    if contrast is None and (quantity.is_cumulative or outcome.family == "binomial"):
        scale = "logit"
    estimate = statistic(fitted.state, outcome.study.population())[0]
    if resampled is None:
        se = _analytic_se(statistic, fitted, cov_type, len(estimate))
        limits = limits_on(scale, estimate, se * critical_value(alpha))
    else:
        se, limits = _resampled(statistic, resampled, estimate, scale, alpha)

    names = [name for name in curves for _ in periods.labels]
    times = periods.labels[np.tile(np.arange(len(periods.labels)), len(curves))]
    values = np.vstack([estimate, se, limits])
    if unknown:
        values[:, np.concatenate([unknown[n] | unknown.get(reference, False) for n in curves])] = (
            np.nan
        )
    columns = dict(zip(("estimate", "se", "lower", "upper"), values))
    table = pd.DataFrame({"regime": names, "time": times, **columns})
    how = {"difference": "minus", "ratio": "over"}
    table.attrs = {
        "quantity": quantity.name,
        "contrast": contrast,
        "reference": reference,
        "description": quantity.description,
        "direction": contrast and f"each regime {how[contrast]} {reference!r}",
        "time": periods.axis,
        "scale": scale,
    }
    return table


def _check_time_scale(outcome: Outcome, quantity: Quantity) -> None:
    if outcome.intervals is not None:
        warn_of_calendar_time(outcome.left_side, outcome.study.table)
    elif quantity.is_cumulative and not outcome.predictor.special("offset"):
        events = [cause.response.values != quantity.is_reversed for cause in outcome.causes]
        warn_of_short_visits(outcome.study, np.any(events, axis=0))


def _analytic_se(statistic: Statistic, fitted: EstimatedMSM, cov_type: str, size: int) -> Floats:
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
    return delta_method_se(statistic, fitted, cov_type)


@np.errstate(invalid="ignore")
def _resampled(
    statistic: Statistic, resampled: Resampled, estimate: Floats, scale: Scale, alpha: float
) -> tuple[Floats, Floats]:
    draws = replicate_draws(statistic, resampled)
    se = resampled.se(draws)
    if resampled.kind == "bootstrap":
        return se, resampled.limits(estimate, draws, alpha)
    return se, limits_on(scale, estimate, se * critical_value(alpha, resampled.degrees_of_freedom))
