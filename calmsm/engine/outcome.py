"""The MSM as one function of arrays and per-patient counts, weights included."""

from dataclasses import dataclass

import numpy as np

from calmsm.arrays import Floats, Ints
from calmsm.engine.initial import Failure
from calmsm.engine.problem import WeightProblem
from calmsm.engine.weights import WarmStart, WeightEstimate, estimate_weights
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
class Refitted:
    """Weights that each replicate estimates again. `place` is each outcome row's grid row."""

    problem: WeightProblem
    warm: WarmStart
    place: Ints
    # The problem's patients among those that are resampled.
    patients: Ints


def row_weights(estimate: WeightEstimate, place: Ints) -> Floats:
    return (estimate.weights * estimate.row_case).take(place, axis=1)


@dataclass(frozen=True, eq=False)
class Pipeline:
    """All that a replicate needs. `cluster` is the unit that each patient is resampled with."""

    outcome: OutcomeModel
    weights: Refitted | Floats
    start: Floats
    cluster: Ints

    @property
    def rows(self) -> int:
        return len(
            self.weights.problem.grid if isinstance(self.weights, Refitted) else self.weights
        )

    def estimate(self, counts: Floats) -> tuple[OutcomeEstimate, dict[int, Failure]]:
        failures: dict[int, Failure] = {}
        if isinstance(source := self.weights, Refitted):
            found = estimate_weights(source.problem, counts[:, source.patients], source.warm)
            weights, failures = row_weights(found, source.place), found.failures
            weights[list(failures)] = 1
        else:
            weights = counts.take(self.outcome.patient, axis=1) * source
        estimate = self.outcome.estimate(weights, counts, self.start)
        return estimate, {**estimate.failures, **failures}
