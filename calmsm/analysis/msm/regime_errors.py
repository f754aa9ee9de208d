"""Standard errors of regimes' curves: by the delta method, or from replicates."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from calmsm.analysis.msm.fitting import EstimatedMSM
from calmsm.analysis.msm.regime_curves import RegimeCurve, State
from calmsm.arrays import Floats
from calmsm.engine.sandwich import HazardInfluence
from calmsm.inference.resampling import Resampled
from calmsm.models.cox import Cox

Contrast = Literal["difference", "ratio"]
Scale = Literal["identity", "log", "logit"]

_REPLICATES_AT_ONCE = 50
_CELLS_AT_ONCE = 2_000_000
_STEP = 1e-4


@dataclass(frozen=True, eq=False)
class Statistic:
    """The curves side by side, each set against `base` if there is one."""

    curves: list[RegimeCurve]
    base: RegimeCurve | None
    contrast: str | None

    @property
    def cells(self) -> int:
        return sum(curve.cells for curve in [*self.curves, self.base] if curve is not None)

    @np.errstate(all="ignore")
    def __call__(self, state: State, case: Floats) -> Floats:
        values = np.array([curve(state, case) for curve in self.curves])
        if self.base is not None:
            base = self.base(state, case)
            values = values / base if self.contrast == "ratio" else values - base
        return np.hstack(list(values))


def replicate_draws(statistic: Statistic, resampled: Resampled) -> Floats:
    """Each replicate averages over its own patients."""
    draws = []
    for start in range(0, len(resampled.numbers), _REPLICATES_AT_ONCE):
        at = slice(start, start + _REPLICATES_AT_ONCE)
        case = statistic.curves[0].outcome.study.population(resampled.counts(at))
        draws.append(statistic([values[at] for values in resampled.values], case))
    return np.vstack(draws)


def delta_method_se(statistic: Statistic, fitted: EstimatedMSM, cov_type: str) -> Floats:
    """The root of the sum of squares of each cluster's share, through all the estimates."""
    shares = np.vstack([cause.shares(cov_type) for cause in fitted.causes])
    baselines = [
        HazardInfluence(model, cause.estimate.fit, cause.study.weights, cause.row_clusters)
        for cause in fitted.causes
        if isinstance(model := cause.outcome.model.model, Cox)
    ]
    gradient = _gradient(statistic, fitted, np.linalg.norm(shares, axis=1), baselines)
    if baselines:
        return _with_baselines(statistic, fitted, gradient, shares, baselines)
    return np.sqrt(np.abs(((gradient @ (shares @ shares.T)) * gradient).sum(axis=1)))


def _gradient(
    statistic: Statistic, fitted: EstimatedMSM, se: Floats, baselines: list[HazardInfluence]
) -> Floats:
    """In the coefficients, by central differences, which serve every link and contrast alike."""
    params = [cause.params for cause in fitted.causes]
    steps = _STEP * se + 1e-9 * np.abs(np.concatenate(params)) + 1e-12
    moves = np.vstack([np.diag(steps), -np.diag(steps)])
    if not len(moves):
        return np.zeros((len(statistic.curves) * len(statistic.curves[0].periods.shown), 0))
    state = [np.tile(values, (len(moves), 1)) for values in fitted.state]
    for cause, move in enumerate(np.split(moves, np.cumsum([*map(len, params)])[:-1], axis=1)):
        state[2 * cause] += move
        if baselines:
            state[2 * cause + 1] += move @ baselines[cause].in_params
    survey = fitted.outcome.study.population()[0]
    up, down = np.split(statistic(state, np.broadcast_to(survey, (len(moves), len(survey)))), 2)
    with np.errstate(invalid="ignore"):
        return (up - down).T / (2 * steps)


@np.errstate(all="ignore")
def _with_baselines(
    statistic: Statistic,
    fitted: EstimatedMSM,
    gradient: Floats,
    shares: Floats,
    baselines: list[HazardInfluence],
) -> Floats:
    """A few times at once, so that no matrix of patients by times is formed."""
    state, case, base = fitted.state, fitted.outcome.study.population(), statistic.base
    below = [] if base is None else base.hazard_slopes(state, case)
    step = max(_CELLS_AT_ONCE // max(shares.shape[1], *(len(each) for each in baselines)), 1)
    errors = []
    for curve, in_params in zip(statistic.curves, np.split(gradient, len(statistic.curves))):
        above = curve.hazard_slopes(state, case)
        up, down = np.ones(len(in_params)), -np.ones(len(in_params))
        if base is not None and statistic.contrast == "ratio":
            up = 1 / base(state, case)[0]
            down = -curve(state, case)[0] * up**2
        for at in (slice(start, start + step) for start in range(0, len(in_params), step)):
            influence = shares.T @ in_params[at].T
            for cause, baseline in enumerate(baselines):
                slopes = above[cause].at(at) * up[at]
                if below:
                    slopes += below[cause].at(at) * down[at]
                influence += baseline.influence(slopes)
            errors.append(np.sqrt(np.einsum("ct,ct->t", influence, influence)))
    return np.concatenate(errors)


@np.errstate(all="ignore")
def limits_on(scale: Scale, estimate: Floats, margin: Floats) -> Floats:
    """Symmetric on the scale, wherever the estimate lies inside it."""
    margins = margin * np.array([[-1], [1]])
    if scale == "log":
        return np.where(estimate > 0, estimate * np.exp(margins / estimate), estimate + margins)
    if scale == "logit":
        odds = (1 / estimate - 1) * np.exp(-margins / (estimate * (1 - estimate)))
        return np.where((estimate > 0) & (estimate < 1), 1 / (1 + odds), estimate + margins)
    return estimate + margins
