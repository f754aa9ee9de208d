"""The MSM as one function of arrays and row weights."""

from dataclasses import dataclass

import numpy as np

from calmsm.arrays import Floats, Ints
from calmsm.engine.failure import Failure, Failures
from calmsm.models.cox import Cox
from calmsm.models.regression import Regression, RegressionFit

UNDETERMINED = Failure("a term of the MSM does not vary", "MSM")
_SINGULAR = 1e-10


@dataclass(frozen=True, eq=False)
class OutcomeEstimate:
    """A row per replicate. `hazards` holds a Cox model's baseline, and has no columns otherwise."""

    fit: RegressionFit
    params: Floats
    hazards: Floats
    information: Floats
    failures: dict[int, Failure]


@dataclass(frozen=True, eq=False)
class OutcomeModel:
    model: Regression | Cox
    patient: Ints

    @np.errstate(all="ignore")
    def estimate(
        self, weights: Floats, counts: Floats, start: Floats | None = None
    ) -> OutcomeEstimate:
        model = self.model
        weights = weights / weights.sum(axis=1, keepdims=True)
        if isinstance(model, Cox):
            copies = counts.take(self.patient, axis=1)
            fit = model.fit(weights, copies, start)
            params, (information, hazards) = fit.params, model.at_fit(fit, weights, copies)
        else:
            fit = model.fit(weights, start)
            params, hazards = fit.params * model.units, np.zeros((len(weights), 0))
            information = model.information({(0, 0): model.pooling.pool(weights)}, slice(None))
        failures = {m: Failure("separation: MSM", "MSM") for m in fit.separated}
        for member in np.flatnonzero(~fit.converged).tolist():
            failures[member] = Failure("no convergence: MSM", "MSM")
        least = np.linalg.eigvalsh(np.nan_to_num(information)).min(axis=1, initial=1)
        for member in np.flatnonzero(least < _SINGULAR).tolist():
            failures.setdefault(member, UNDETERMINED)
        return OutcomeEstimate(fit, params, hazards, information, failures)


@dataclass(frozen=True, eq=False)
class OutcomeReplicates:
    """The estimator that keeps an MSM's coefficients and baseline hazards."""

    outcome: OutcomeModel
    start: Floats

    def replicate(self, weights: Floats, counts: Floats) -> tuple[tuple[Floats, ...], Failures]:
        estimate = self.outcome.estimate(weights, counts, self.start)
        return (estimate.params, estimate.hazards), estimate.failures
