"""The MSM as one function of arrays and row weights."""

from dataclasses import dataclass

import numpy as np

from calmsm.arrays import Floats, Ints
from calmsm.engine.failure import Failure, Failures, record, record_fit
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
    failures: Failures


@dataclass(frozen=True, eq=False)
class OutcomeModel:
    """`trials` is the size of each row's binomial, where its response is a proportion of them."""

    model: Regression | Cox
    patient: Ints
    trials: Floats | None = None

    def with_trials(self, values: Floats) -> Floats:
        return values if self.trials is None else values * self.trials

    @np.errstate(all="ignore")
    def estimate(
        self, weights: Floats, counts: Floats, start: Floats | None = None
    ) -> OutcomeEstimate:
        """`weights` is (replicates, rows). A Cox model needs `counts` for its tied deaths."""
        model = self.model
        if isinstance(model, Cox):
            pooled = model.pool(weights, counts.take(self.patient, axis=1))
            fit = model.solve(pooled, start)
            params = fit.params
            information, hazards = model.at_solution(fit, pooled)
        else:
            weights = self.with_trials(weights)
            weights = weights / weights.sum(axis=1, keepdims=True)
            fit = model.fit(weights, start)
            params = fit.params * model.units
            hazards = np.zeros((len(weights), 0))
            information = model.information({(0, 0): model.patterns.pool(weights)}, slice(None))
        failures: Failures = {}
        record_fit(failures, "MSM", fit, is_harmless=None)
        least = np.linalg.eigvalsh(np.nan_to_num(information)).min(axis=1, initial=1)
        record(failures, least < _SINGULAR, UNDETERMINED)
        return OutcomeEstimate(fit, params, hazards, information, failures)


@dataclass(frozen=True, eq=False)
class OutcomeReplicates:
    """The estimator that keeps an MSM's coefficients and baseline hazards.

    Those of a competing event's model follow them.
    """

    outcome: OutcomeModel
    start: Floats
    competing: "OutcomeReplicates | None" = None

    def replicate(self, weights: Floats, counts: Floats) -> tuple[tuple[Floats, ...], Failures]:
        estimate = self.outcome.estimate(weights, counts, self.start)
        values = (estimate.params, estimate.hazards)
        if self.competing is None:
            return values, estimate.failures
        more, others = self.competing.replicate(weights, counts)
        named = {n: Failure(f"{f.reason} (competing event)", f.model) for n, f in others.items()}
        return (*values, *more), {**named, **estimate.failures}
