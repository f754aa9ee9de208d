"""A trial's weights as one function of per-patient counts: fit the models, then take every step."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from itertools import chain

import numpy as np

from calmsm.arrays import Floats, Ints
from calmsm.engine.failure import NO_SOLUTION, OVERFLOW, Failure, Failures, record, record_fit
from calmsm.engine.process import Fits, WeightModel, fit_models
from calmsm.engine.trial.clones import Clones, Step
from calmsm.engine.trial.tilt import tilt
from calmsm.engine.weights import case_weights

NO_FOLLOWER = Failure("nobody follows a strategy")
# Sees each step with the weights of those at risk before it, and of the uncensored after it.
Watcher = Callable[[Step, Floats, Floats], None]
_PARTS = 12


@dataclass(frozen=True, eq=False)
class StepCalibration:
    """Each process's balance terms on the original rows, and the penalty (None: automatic)."""

    terms: dict[str, Floats]
    penalty: float | None


@dataclass(eq=False)
class Weigher:
    """Takes an arm through its steps. Its weights include the case weights, a row per replicate.

    `log_probabilities` are those of what happened, by process and original row.
    A process that it leaves out is not weighted for.
    """

    clones: Clones
    case: Floats
    log_probabilities: dict[str, Floats]
    calibration: StepCalibration | None
    failures: Failures = field(default_factory=dict)
    # For the first step without a solution: its arm, itself, and the multipliers there.
    unsolved: tuple[int, Step, Floats] | None = None

    @np.errstate(all="ignore")
    def weights(self, scaled: bool = True) -> Floats:
        """On the clones' rows. `scaled` gives them a mean of 1 in each arm at each follow-up."""
        out = np.empty((len(self.case), self.clones.rows))
        for number in range(len(self.clones.arms)):
            self.walk(number, out=out, scaled=scaled)
        record(self.failures, ~np.isfinite(out.sum(axis=1)), OVERFLOW)
        return out

    def walk(
        self, arm: int, out: Floats | None = None, scaled: bool = True, watch: Watcher | None = None
    ) -> None:
        """Take each step of an arm in turn, and write its rows' weights into `out` if given."""
        case = self.case.take(self.clones.patient, axis=1)
        weights = case.copy()
        for k, visit in enumerate(self.clones.arms[arm].visits):
            self._take(arm, visit.adherence, weights, case, watch)
            if visit.is_dropout_first:
                self._take(arm, visit.dropout, weights, case, watch)
            if out is not None:
                reported = weights.take(visit.clones, axis=1)
                total = reported.sum(axis=1, keepdims=True)
                if k == 0:
                    record(self.failures, total[:, 0] == 0, NO_FOLLOWER)
                if scaled:
                    size = case.take(visit.clones, axis=1).sum(axis=1, keepdims=True)
                    reported *= size / np.where(total == 0, 1, total)
                out[:, self.clones.starts[arm, visit.clones] + k] = reported
            if not visit.is_dropout_first:
                self._take(arm, visit.dropout, weights, case, watch)

    def _take(
        self, arm: int, step: Step, weights: Floats, case: Floats, watch: Watcher | None
    ) -> None:
        """In place. In a replicate that has none of the uncensored, the arm's follow-up ends."""
        is_weighted = step.process in self.log_probabilities
        if not step.uncensored or not (is_weighted or watch):
            return
        rows = self.clones.rows_of(step)
        uncensored = step.clones[: step.uncensored]
        before = weights.take(step.clones, axis=1)
        after = before[:, : step.uncensored].copy()
        if is_weighted:
            logs = self.log_probabilities[step.process]
            inverse = np.exp(-logs.take(rows[: step.uncensored], axis=1))
            # A patient left out of a resample may lie outside the domain of its fits.
            np.multiply(after, inverse, out=after, where=after > 0)
        total = before.sum(axis=1, keepdims=True)
        has_uncensored = after.any(axis=1)
        if self.calibration is not None and len(live := np.flatnonzero(has_uncensored)):
            terms = self.calibration.terms[step.process].take(rows, axis=1)
            size = case.take(uncensored, axis=1).sum(axis=1)[live]
            found = tilt(terms, before[live], after[live], size, self.calibration.penalty)
            after[live[found.solved]] = (found.weights * total[live])[found.solved]
            for place in np.flatnonzero(~found.solved):
                self.failures.setdefault(int(live[place]), NO_SOLUTION)
                self.unsolved = self.unsolved or (arm, step, found.multipliers[place])
        weights[:, uncensored] = after
        weights[~has_uncensored & (total[:, 0] > 0)] = 0
        if watch is not None:
            watch(step, before, after)


@dataclass(frozen=True, eq=False)
class TrialProblem:
    """`models` go by process. Their places cover the original rows."""

    clones: Clones
    patients: int
    models: dict[str, list[WeightModel]]
    calibration: StepCalibration | None
    survey: Floats | None


@dataclass(frozen=True, eq=False)
class TrialEstimate:
    """A row per replicate. `weights` are on the clones' rows, and include the case weights."""

    fits: Fits
    weigher: Weigher
    weights: Floats


@np.errstate(all="ignore")
def estimate_trial(
    problem: TrialProblem, counts: Floats, start: dict[str, Floats] | None = None
) -> TrialEstimate:
    """`counts` is (replicates, patients), and `start` has each model's coefficients."""
    case = case_weights(counts, problem.survey)
    fits = fit_models(chain(*problem.models.values()), case, start)
    failures: Failures = {}
    log_probabilities = {}
    for process, models in problem.models.items():
        # The uncensored did what was required, so theirs is the probability of what was observed.
        logs = (model.log_probability(fits) for model in models)
        log_probabilities[process] = sum(logs, np.zeros((len(case), 1)))
        for model in (model for model in models if model.fixed is None):
            is_harmless = None
            if process == "censoring":
                is_harmless = partial(model.separates_only_uncensored, fits)
            record_fit(failures, model.name, fits[model.name], is_harmless)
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
        return weights, found.weigher.failures
