"""How an MSM with an identity link moves under unmeasured confounding of strength alpha.

The corrected outcome is Y - alpha B, where B sums treatment less its expectation over a patient's
visits so far. So the estimate is the MSM's own, less alpha times the regression of B.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from calmsm.arrays import Floats, Ints
from calmsm.engine.failure import Failures, record_fit
from calmsm.engine.outcome import OutcomeModel
from calmsm.engine.pipeline import Estimator
from calmsm.engine.process import Fits, WeightModel, fit_models
from calmsm.engine.weights import case_weights
from calmsm.models.columns import Gram
from calmsm.models.glm import GLM
from calmsm.models.regression import Regression
from calmsm.panel.grid import Grid


@dataclass(frozen=True, eq=False)
class Expectation:
    """A treatment's expected value on its modelled rows, which the models' places run over.

    `scores` are the levels' values, and None for a dose. Several models are the steps from one
    level to the next. With none, `fixed` is the expectation.
    """

    models: Sequence[WeightModel]
    scores: Floats | None
    fixed: Floats | None = None

    def fit(self, case: Floats, start: Fits | None = None) -> Fits:
        params = None if start is None else {name: fit.params[0] for name, fit in start.items()}
        return fit_models(self.models, case, params)

    def mean(self, fits: Fits) -> Floats:
        """As (replicates, modelled rows)."""
        if self.fixed is not None:
            return self.fixed[None]
        first = self.models[0]
        if self.scores is None:
            return first.regression.predictors(fits[first.name].params)[0][:, first.place]
        return np.asarray(self.scores[0] + sum(part for part, _ in self._parts(fits)))

    def _parts(self, fits: Fits) -> list[tuple[Floats, list[WeightModel]]]:
        """Each higher level's part of the mean, and the models whose probabilities make it."""
        assert self.scores is not None

        def of(model: WeightModel, code: int) -> WeightModel:
            return WeightModel(model.name, model.regression, model.place, np.full(1, code * 1.0))

        if len(self.models) == 1:
            gains = self.scores[1:] - self.scores[0]
            chains = [[of(self.models[0], code)] for code in range(1, len(self.scores))]
        else:
            gains = np.diff(self.scores)
            steps = [of(model, 1) for model in self.models]
            chains = [steps[:reached] for reached in range(1, len(self.scores))]
        return [
            (gain * np.exp(sum(model.log_probability(fits) for model in chain)), chain)
            for gain, chain in zip(gains, chains)
        ]

    def pull_back(self, fits: Fits, case: Floats, per_mean: Floats) -> Any:
        """From derivatives in each row's mean to those in the case weights."""
        if self.fixed is not None:
            return 0.0
        if self.scores is None:
            model = self.models[0]
            per_eta = model.by_pattern(per_mean)
            return model.regression.pull_back(fits[model.name], case, [per_eta, 0 * per_eta])
        return sum(
            model.pull_back(fits, case, model.by_pattern(per_mean * part))
            for part, chain in self._parts(fits)
            for model in chain
        )


@dataclass(frozen=True, eq=False)
class TreatmentResidual:
    """B. `modelled` and `wanted` are the grid rows of the treatment's values and of the MSM."""

    expectation: Expectation
    values: Floats
    grid: Grid
    modelled: Ints
    wanted: Ints

    def total(self, fits: Fits) -> Floats:
        """B, as (replicates, rows of the MSM)."""
        residual = self.values - self.expectation.mean(fits)
        sums = np.zeros((len(residual), len(self.grid)))
        # A patient left out of a resample may lie outside the domain of its fits.
        sums[:, self.modelled] = np.nan_to_num(residual, posinf=0, neginf=0)
        return self.grid.cumulate(sums).take(self.wanted, axis=1)

    def influence(self, fits: Fits, case: Floats, per_total: Floats) -> Any:
        """From derivatives in each row's B to those in each patient's count."""
        gradient = np.zeros((len(per_total), len(self.grid)))
        gradient[:, self.wanted] = per_total
        per_mean = -self.grid.cumulate_back(gradient).take(self.modelled, axis=1)
        return self.expectation.pull_back(fits, case, per_mean) * case


def row_precision(outcome: OutcomeModel, params: Floats) -> Floats:
    """With the weights times this, least squares gives the MSM's `params` in any family."""
    model = outcome.model
    assert isinstance(model, Regression) and isinstance(model.likelihood, GLM)
    precision = model.likelihood.expected_curvature(model.predictors(params / model.units)[0])
    return outcome.with_trials(model.patterns.per_row(precision))


@dataclass(frozen=True, eq=False)
class ConfoundedReplicates:
    """The estimator that keeps the MSM's coefficients, and beside them those of B.

    `patients` are the grid's among those that are resampled.
    """

    msm: Estimator
    outcome: OutcomeModel
    columns: Floats
    residual: TreatmentResidual
    start: Fits
    patients: Ints
    survey: Floats | None

    @np.errstate(all="ignore")
    def replicate(self, weights: Floats, counts: Floats) -> tuple[tuple[Floats, ...], Failures]:
        """B is regressed on the MSM's columns, with the MSM's working weights."""
        (params, *_), failures = self.msm.replicate(weights, counts)
        case = case_weights(counts[:, self.patients], self.survey)
        fits = self.residual.expectation.fit(case, self.start)
        for name, fit in fits.items():
            # An expectation is well defined even where the treatment is certain.
            record_fit(failures, name, fit, is_harmless=lambda _: True)
        working = np.where(weights > 0, weights * row_precision(self.outcome, params), 0)
        working[list(failures)] = 1
        totals = (working * self.residual.total(fits)) @ self.columns.T
        bias = np.linalg.solve(Gram(self.columns)(working), totals[..., None])[..., 0]
        return (np.hstack([params, bias]),), failures
