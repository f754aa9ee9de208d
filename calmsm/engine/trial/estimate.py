"""A trial's estimate: fit the models to the original rows, then take every step."""

from dataclasses import dataclass

import numpy as np

from calmsm.arrays import Floats, Ints
from calmsm.engine.failure import Failure, Failures
from calmsm.engine.process import Fits, WeightModel
from calmsm.engine.trial.weights import Calibration, Clones, Weigher
from calmsm.engine.weights import case_weights

_PARTS = 12


@dataclass(frozen=True, eq=False)
class TrialProblem:
    """`models` go by process. Their places cover the original rows."""

    clones: Clones
    patients: int
    models: dict[str, list[WeightModel]]
    calibration: Calibration | None
    survey: Floats | None


@dataclass(frozen=True, eq=False)
class TrialEstimate:
    """A row per replicate. `weights` are on the clones' rows, and include the case weights."""

    fits: Fits
    weigher: Weigher
    weights: Floats

    @property
    def failures(self) -> Failures:
        return self.weigher.failures


def _model_failures(problem: TrialProblem, fits: Fits) -> Failures:
    """Separation leaves the weights defined only where a group never drops out."""
    failures: Failures = {}
    for process, models in problem.models.items():
        for model in (model for model in models if model.name in fits):
            fit = fits[model.name]
            for member in np.flatnonzero(~fit.converged).tolist():
                failures.setdefault(member, Failure(f"no convergence: {model.name}", model.name))
            for member, rows in fit.separated.items():
                if process == "treatment" or not model.regression.response[rows].all():
                    failures.setdefault(member, Failure(f"separation: {model.name}", model.name))
    return failures


@np.errstate(all="ignore")
def estimate_trial(
    problem: TrialProblem, counts: Floats, start: dict[str, Floats] | None = None
) -> TrialEstimate:
    case = case_weights(counts, problem.survey)
    fits = {
        model.name: model.regression.fit(case, None if start is None else start[model.name])
        for models in problem.models.values()
        for model in models
        if model.fixed is None
    }
    # A stayer did what was required, so the chance of staying is that of what was observed.
    log_probabilities = {
        process: sum((model.log_probability(fits) for model in models), np.zeros((len(case), 1)))
        for process, models in problem.models.items()
    }
    failures = _model_failures(problem, fits)
    weigher = Weigher(problem.clones, case, log_probabilities, problem.calibration, failures)
    return TrialEstimate(fits, weigher, weigher.weights())


@dataclass(frozen=True, eq=False)
class RefittedTrial:
    """Weights that each replicate estimates again. The last counts are the patients' own."""

    problem: TrialProblem
    start: dict[str, Floats]
    # The clones' rows that are wanted, if not all are.
    place: Ints | None

    @property
    def rows(self) -> int:
        """A step works on a small part of the rows, so larger batches still fit in the cache."""
        rows = max(self.problem.clones.rows, len(self.problem.models["treatment"][0].place))
        return rows // _PARTS + 1

    def weigh(self, counts: Floats) -> tuple[Floats, Failures]:
        found = estimate_trial(self.problem, counts[:, -self.problem.patients :], self.start)
        weights = found.weights if self.place is None else found.weights.take(self.place, axis=1)
        return weights, found.failures
