"""A trial's weights as one function of the models' chances and per-patient case weights."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from calmsm.arrays import Floats, Ints
from calmsm.engine.failure import Failure, Failures
from calmsm.engine.trial.clones import Arm, Step
from calmsm.engine.trial.tilt import tilt

NO_SOLUTION = Failure("the calibration has no solution")
NO_FOLLOWER = Failure("nobody follows a strategy")
OVERFLOW = Failure("a weight overflows")
# Sees each step with the weights of those at risk before it, and of the stayers after it.
Watcher = Callable[[Step, Floats, Floats], None]


@dataclass(frozen=True, eq=False)
class Clones:
    """Each entry has a clone in each arm. Their rows run by entry, then arm, then follow-up."""

    entries: Ints
    # The patient of each entry.
    patient: Ints
    arms: list[Arm]
    # By arm and entry: where the clone's rows begin.
    starts: Ints
    rows: int

    @classmethod
    def of(cls, entries: Ints, patient: Ints, arms: list[Arm]) -> "Clones":
        length = np.column_stack([arm.length for arm in arms]).astype(np.intp)
        starts = np.cumsum(length).reshape(length.shape) - length
        return cls(entries, patient, arms, np.ascontiguousarray(starts.T), int(length.sum()))

    def rows_of(self, step: Step) -> Ints:
        """The original rows of those at risk."""
        return self.entries[step.clones] + step.followup


@dataclass(frozen=True, eq=False)
class Calibration:
    """Each process's balance terms on the original rows, and the penalty (None: automatic)."""

    terms: dict[str, Floats]
    penalty: float | None


@dataclass(eq=False)
class Weigher:
    """Takes an arm through its steps. Its weights include the case weights, a row per replicate.

    `log_chances` holds, by process and original row, the log chance of what happened there.
    A process that it leaves out is not weighted for.
    """

    clones: Clones
    case: Floats
    log_probabilities: dict[str, Floats]
    calibration: Calibration | None
    failures: Failures = field(default_factory=dict)
    # For the first step without a solution: its arm, itself, and the multipliers there.
    unsolved: tuple[int, Step, Floats] | None = None

    @np.errstate(all="ignore")
    def weights(self, scaled: bool = True) -> Floats:
        """On the clones' rows. `scaled` gives them a mean of 1 in each arm at each follow-up."""
        out = np.empty((len(self.case), self.clones.rows))
        for number in range(len(self.clones.arms)):
            self.walk(number, out=out, scaled=scaled)
        for member in np.flatnonzero(~np.isfinite(out.sum(axis=1))).tolist():
            self.failures.setdefault(member, OVERFLOW)
        return out

    def walk(
        self,
        arm: int,
        out: Floats | None = None,
        scaled: bool = True,
        watch: Watcher | None = None,
    ) -> None:
        case = self.case.take(self.clones.patient, axis=1)
        weights = case.copy()
        for k, visit in enumerate(self.clones.arms[arm].visits):
            self._take(arm, visit.adherence, weights, case, watch)
            if out is not None:
                reported = weights.take(visit.clones, axis=1)
                total = reported.sum(axis=1, keepdims=True)
                for member in np.flatnonzero(total == 0).tolist() if k == 0 else ():
                    self.failures.setdefault(member, NO_FOLLOWER)
                if scaled:
                    size = case.take(visit.clones, axis=1).sum(axis=1, keepdims=True)
                    reported *= size / np.where(total == 0, 1, total)
                out[:, self.clones.starts[arm, visit.clones] + k] = reported
            self._take(arm, visit.dropout, weights, case, watch)

    def _take(
        self, arm: int, step: Step, weights: Floats, case: Floats, watch: Watcher | None
    ) -> None:
        """In place. In a replicate that has none of the stayers, the arm's follow-up ends."""
        is_weighted = step.process in self.log_probabilities
        if not step.uncensored or not (is_weighted or watch):
            return
        rows, uncensored = self.clones.rows_of(step), step.clones[: step.uncensored]
        before = weights.take(step.clones, axis=1)
        after = before[:, : step.uncensored].copy()
        if is_weighted:
            inverse = np.exp(
                -self.log_probabilities[step.process].take(rows[: step.uncensored], axis=1)
            )
            # A patient left out of a resample may lie outside the domain of its fits.
            np.multiply(after, inverse, out=after, where=after > 0)
        total, has_uncensored = before.sum(axis=1, keepdims=True), after.any(axis=1)
        if self.calibration is not None and len(live := np.flatnonzero(has_uncensored)):
            terms = self.calibration.terms[step.process].take(rows, axis=1)
            size = case.take(uncensored, axis=1).sum(axis=1)[live]
            found = tilt(terms, before[live], after[live], size, self.calibration.penalty)
            after[live[found.solved]] = (found.shares * total[live])[found.solved]
            for place in np.flatnonzero(~found.solved):
                self.failures.setdefault(int(live[place]), NO_SOLUTION)
                self.unsolved = self.unsolved or (arm, step, found.multipliers[place])
        weights[:, uncensored] = after
        weights[~has_uncensored & (total[:, 0] > 0)] = 0
        if watch is not None:
            watch(step, before, after)
