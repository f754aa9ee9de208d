"""The arguments of fit_weights, checked against each other, with the formulas parsed."""

from dataclasses import dataclass, replace
from typing import Any, get_args

import numpy as np

from calmsm.analysis.learners.arguments import Learners
from calmsm.analysis.weights.process_arguments import DropoutArguments, TreatmentArguments
from calmsm.engine.process import Penalty
from calmsm.errors import CalmsmError
from calmsm.formula.scope import Scope
from calmsm.formula.syntax import Node
from calmsm.formula.terms import Formula, joint_scope
from calmsm.messages import check_flag, choose, is_number
from calmsm.options import Exits, Gaps, OutcomeAt


@dataclass(frozen=True, eq=False)
class Specification:
    treatments: list[TreatmentArguments]
    dropout: DropoutArguments | None
    id: Any
    time: Any
    events: list[Any]
    baseline: Any = None
    outcome_at: OutcomeAt = "every"
    calibrate: bool = True
    exits: Exits = "carry"
    penalty: Penalty | None = None
    truncate: Any = None
    initial: Any = None
    sample_weights: Any = None
    gaps: Gaps = "raise"
    learners: Learners | None = None

    @property
    def formulas(self) -> dict[str, Formula]:
        """By the name of their argument, and of their column if it was a list."""
        named = {n + t.suffix: f for t in self.treatments for n, f in t.formulas.items()}
        return named | (self.dropout.formulas if self.dropout else {})

    @property
    def numerators(self) -> dict[str, Formula]:
        return {n: f for n, f in self.formulas.items() if n.partition(":")[0].endswith("numerator")}

    @property
    def scope(self) -> Scope:
        return joint_scope(self.formulas.values())

    @property
    def later_nodes(self) -> list[Node]:
        """The events and the flags of dropout, which a row records after its treatment."""
        events = [Node("name", name, str(name), 0, len(str(name))) for name in self.events]
        return events + (self.dropout.flags if self.dropout else [])


def read_events(event: Any, columns: list[Any]) -> list[Any]:
    # A tuple may itself be the name of a column.
    is_list = isinstance(event, list) or (isinstance(event, tuple) and event not in columns)
    events = [] if event is None else list(event) if is_list else [event]
    for place, name in enumerate(events):
        if isinstance(name, str) and name in events[:place]:
            raise CalmsmError(f"event lists {name!r} twice.")
    return events


def read_penalty(penalty: Any) -> Penalty | None:
    """None for exact balance."""
    if isinstance(penalty, str) and penalty == "auto":
        return "auto"
    if penalty is not None and not (is_number(penalty) and 0 <= penalty < np.inf):
        raise CalmsmError(f"penalty must be 'auto' or a positive number; got {penalty!r}.")
    return float(penalty) if penalty else None


def checked(spec: Specification) -> Specification:
    if not spec.formulas:
        raise CalmsmError("Give denominator (a treatment model), censoring, or both.")
    choose("outcome_at", spec.outcome_at, get_args(OutcomeAt))
    choose("exits", spec.exits, get_args(Exits))
    choose("gaps", spec.gaps, get_args(Gaps))
    penalty = read_penalty(spec.penalty)
    if not check_flag("calibrate", spec.calibrate) and penalty is not None:
        raise CalmsmError("penalty has no effect without calibrate=True.")
    if spec.learners is not None and spec.initial is not None:
        raise CalmsmError("learner and initial both give the initial weights. Pass one of them.")
    if spec.baseline is not None and spec.time is None:
        raise CalmsmError("baseline has no effect without id and time.")
    return replace(spec, penalty=penalty, truncate=tail_quantiles("truncate", spec.truncate))


def tail_quantiles(argument: str, value: Any) -> tuple[float, float] | None:
    """From a share p in each tail, or from the pair of quantiles itself."""
    if value is None:
        return None
    pair = (value, 1 - value) if is_number(value) else value
    is_pair = isinstance(pair, tuple | list) and len(pair) == 2 and all(map(is_number, pair))
    if not (is_pair and 0 <= pair[0] <= 0.5 <= pair[1] <= 1):
        raise CalmsmError(
            f"{argument} must be the share to clip in each tail, from 0 to 0.5, such as 0.01, or "
            f"two quantiles, such as (0, 0.99); got {value!r}."
        )
    return float(pair[0]), float(pair[1])
