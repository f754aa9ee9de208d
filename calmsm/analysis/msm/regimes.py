"""Estimates and intervals of the curves under treatment regimes, and of their contrasts."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from calmsm.analysis.inference import Inference, check_alpha, critical_value
from calmsm.analysis.msm.counterfactual import full_follow_up
from calmsm.analysis.msm.fitting import EstimatedMSM
from calmsm.analysis.msm.outcome import Outcome
from calmsm.analysis.msm.regime_curves import RegimeCurve, periods_of
from calmsm.analysis.resampling import Resampled
from calmsm.arrays import Floats
from calmsm.errors import CalmsmError
from calmsm.messages import choose, listing

_REPLICATES_AT_ONCE = 50
_STEP = 1e-4
Statistic = Callable[[Floats, Floats, Floats], Floats]


def _quantity(outcome: Outcome, quantity: str | None) -> str:
    if quantity is None:
        return "risk" if outcome.is_terminal and outcome.family != "poisson" else "mean"
    allowed = ["risk"] if outcome.family == "cox" else ["mean", *["risk"] * outcome.is_terminal]
    return choose("quantity", quantity, allowed)


def regime_table(
    fitted: EstimatedMSM,
    inference: Inference,
    resampled: Resampled | None,
    regimes: Any,
    reference: Any,
    contrast: str | None,
    quantity: str | None,
    alpha: float,
) -> pd.DataFrame:
    outcome = fitted.outcome
    if not isinstance(regimes, Mapping) or not regimes:
        raise CalmsmError("regimes must name each regime, as in {'always': {'art': 1}}.")
    if reference is None and contrast is not None:
        raise CalmsmError("contrast has no effect without reference, the regime to compare with.")
    if reference is not None:
        contrast = choose("contrast", contrast or "difference", ("difference", "ratio"))
        if reference not in list(regimes) or len(regimes) < 2:
            raise CalmsmError(
                f"reference={reference!r} must be one of two or more regimes: {listing(regimes)}."
            )
    quantity, periods, full = (
        _quantity(outcome, quantity),
        periods_of(outcome),
        full_follow_up(outcome),
    )
    rows = full.rows_at(periods.visits)
    curves = {
        name: RegimeCurve(outcome, full.under(name, regime), rows, periods, quantity == "risk")
        for name, regime in regimes.items()
    }
    base = curves.pop(reference) if reference is not None else None

    @np.errstate(all="ignore")
    def statistic(*state: Floats) -> Floats:
        values = np.array([curve(*state) for curve in curves.values()])
        if base is not None:
            values = values / base(*state) if contrast == "ratio" else values - base(*state)
        return np.hstack(list(values))

    estimate = statistic(
        fitted.estimate.params, fitted.estimate.hazards, outcome.sample.survey[None]
    )[0]
    if resampled is not None:
        draws = _replicate_draws(outcome, resampled, statistic)
        se, (lower, upper) = resampled.se(draws), resampled.limits(estimate, draws, alpha)
    elif outcome.family == "cox":
        se = lower = upper = np.full(len(estimate), np.nan * check_alpha(alpha))
    else:
        gradient = _gradient(fitted, inference, statistic)
        se = inference.se(gradient)
        margin = se * critical_value(alpha)
        is_chance = base is None and (quantity == "risk" or outcome.family == "binomial")
        lower, upper = _limits(estimate, margin, contrast == "ratio", is_chance)
    times = np.tile(np.arange(len(periods.labels)), len(curves))
    table = pd.DataFrame(
        {
            "regime": [name for name in curves for _ in periods.labels],
            "time": periods.labels[times],
            "estimate": estimate,
            "se": se,
            "lower": lower,
            "upper": upper,
        }
    )
    table.attrs = {"quantity": quantity, "contrast": contrast, "reference": reference}
    return table


def _replicate_draws(outcome: Outcome, resampled: Resampled, statistic: Statistic) -> Floats:
    """Each replicate averages over its own patients."""
    draws = []
    params, hazards = resampled.values
    survey = outcome.sample.survey
    for start in range(0, len(params), _REPLICATES_AT_ONCE):
        at = slice(start, start + _REPLICATES_AT_ONCE)
        case = resampled.counts(at)[:, : len(survey)] * survey
        draws.append(statistic(params[at], hazards[at], case))
    return np.vstack(draws)


def _gradient(fitted: EstimatedMSM, inference: Inference, statistic: Statistic) -> Floats:
    """By central differences, which serve every link, quantity and contrast alike."""
    steps = _STEP * np.sqrt(np.diag(inference.covariance)) + 1e-9 * np.abs(fitted.params)
    params = fitted.params + np.vstack([np.diag(steps), -np.diag(steps)])
    case = np.tile(fitted.outcome.sample.survey, (len(params), 1))
    up, down = np.split(statistic(params, np.zeros((len(params), 0)), case), 2)
    return (up - down).T / (2 * steps)


@np.errstate(all="ignore")
def _limits(estimate: Floats, margin: Floats, is_ratio: bool, is_chance: bool) -> Floats:
    """Symmetric on the log scale for a ratio, and on the logit scale for a probability."""
    margins = margin * np.array([[-1], [1]])
    if is_ratio and (estimate > 0).all():
        return estimate * np.exp(margins / estimate)
    if is_chance and ((estimate > 0) & (estimate < 1)).all():
        return 1 / (1 + (1 / estimate - 1) * np.exp(-margins / (estimate * (1 - estimate))))
    return estimate + margins
