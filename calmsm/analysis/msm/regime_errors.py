"""Standard errors of regimes' curves: by the delta method, or from replicates."""

from dataclasses import dataclass

import numpy as np

from calmsm.analysis.msm.fitting import EstimatedMSM
from calmsm.analysis.msm.regime_curves import Parameters, RegimeCurve
from calmsm.arrays import Floats, chunks
from calmsm.engine.sandwich import HazardInfluence
from calmsm.inference.contrasts import EffectMeasure
from calmsm.inference.intervals import Inference, influence_covariance
from calmsm.inference.resampling import Resampled
from calmsm.models.cox import Cox

_REPLICATES_AT_ONCE = 50
_CELLS_AT_ONCE = 2_000_000
_STEP = 1e-4


@dataclass(frozen=True, eq=False)
class Statistic:
    """The curves side by side, each set against `base` if there is one."""

    curves: list[RegimeCurve]
    base: RegimeCurve | None
    measure: EffectMeasure | None

    @property
    def cells(self) -> int:
        return sum(curve.cells for curve in [*self.curves, self.base] if curve is not None)

    @np.errstate(all="ignore")
    def __call__(self, state: Parameters, case: Floats) -> Floats:
        values = np.array([curve(state, case) for curve in self.curves])
        if self.base and self.measure:
            values = self.measure.of(values, self.base(state, case))
        return np.hstack(list(values))


def replicate_draws(statistic: Statistic, resampled: Resampled) -> Floats:
    """Each replicate averages over its own patients."""
    draws = []
    for at in chunks(len(resampled.numbers), _REPLICATES_AT_ONCE):
        case = statistic.curves[0].outcome.study.population(resampled.counts(at))
        draws.append(statistic([values[at] for values in resampled.values], case))
    return np.vstack(draws)


def delta_method_variance(statistic: Statistic, fitted: EstimatedMSM, cov_type: str) -> Floats:
    """Through every cause's coefficients, and a Cox model's baseline hazard."""
    influence = np.vstack([cause.influence(cov_type) for cause in fitted.causes])
    baselines = [
        HazardInfluence(model, cause.estimate.fit, cause.study.weights, cause.row_clusters)
        for cause in fitted.causes
        if isinstance(model := cause.outcome.model.model, Cox)
    ]
    gradient = _gradient(statistic, fitted, np.linalg.norm(influence, axis=1), baselines)
    if baselines:
        return _with_baselines(statistic, fitted, gradient, influence, baselines)
    return Inference(cov_type, influence_covariance(influence)).se(gradient) ** 2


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
    of_params: Floats,
    baselines: list[HazardInfluence],
) -> Floats:
    """A few times at once, so that no matrix of patients by times is formed."""
    state = fitted.state
    case = fitted.outcome.study.population()
    base = statistic.base
    of_base = [] if base is None else base.hazard_gradients(state, case)
    step = max(_CELLS_AT_ONCE // max(of_params.shape[1], *(len(each) for each in baselines)), 1)
    variances = []
    for curve, in_params in zip(statistic.curves, np.split(gradient, len(statistic.curves))):
        of_curve = curve.hazard_gradients(state, case)
        if base and statistic.measure:
            in_curve, in_base = statistic.measure.gradient(
                curve(state, case)[0], base(state, case)[0]
            )
        for at in chunks(len(in_params), step):
            influence = of_params.T @ in_params[at].T
            for cause, baseline in enumerate(baselines):
                in_jumps = of_curve[cause].at(at)
                if base:
                    in_jumps *= in_curve[at]
                    in_jumps += of_base[cause].at(at) * in_base[at]
                influence += baseline.influence(in_jumps)
            variances.append(influence_covariance(influence.T, diagonal=True))
    return np.concatenate(variances)
