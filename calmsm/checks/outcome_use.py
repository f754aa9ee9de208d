"""What an MSM or a set of curves takes from a Study, in the terms that the checks need."""

from dataclasses import dataclass

from calmsm.analysis.curves.compiler import grouping_terms
from calmsm.analysis.curves.fitting import EstimatedCurves
from calmsm.analysis.msm.course import read_course
from calmsm.analysis.msm.outcome import Outcome
from calmsm.arrays import Bools
from calmsm.formula.evaluate import Evaluator
from calmsm.formula.syntax import Node


@dataclass(frozen=True, eq=False)
class OutcomeUse:
    """One of `msm` and `curves` is given, for the few checks that suit only one."""

    evaluator: Evaluator
    # The outcome; or Surv's times, then its event.
    left_side: list[Node]
    # The variables that the estimates are adjusted for, or grouped by.
    terms: list[Node]
    # By name, each modelled event that ends follow-up, on the analysed rows.
    events: dict[str, Bools]
    msm: Outcome | None = None
    curves: EstimatedCurves | None = None

    @classmethod
    def of_msm(cls, outcome: Outcome) -> "OutcomeUse":
        events = {
            cause.response.name: cause.response.values == 1
            for cause in outcome.causes
            if read_course(cause).pattern == "event"
        }
        return cls(outcome.evaluator, outcome.left_side, outcome.adjusters, events, msm=outcome)

    @classmethod
    def of_curves(cls, curves: EstimatedCurves) -> "OutcomeUse":
        model = curves.model
        terms = grouping_terms(model.formula.parts[0])
        events = {model.left_side[-1].text: model.events.status > 0}
        return cls(model.evaluator, model.left_side, terms, events, curves=curves)

    @property
    def name(self) -> str:
        """What a message calls it."""
        if self.msm is None:
            return "curves' formula"
        return "MSM"

    @property
    def has_times(self) -> bool:
        """Whether the left side is Surv()."""
        return len(self.left_side) > 1

    @property
    def has_starts(self) -> bool:
        """Whether the left side is Surv(start, stop, event)."""
        return len(self.left_side) == 3
