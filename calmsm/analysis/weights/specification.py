"""The arguments of fit_weights, checked against each other, with the formulas parsed."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from calmsm.errors import CalmsmError, FormulaError
from calmsm.formula.scope import Scope
from calmsm.formula.terms import Formula, joint_scope, read_formula
from calmsm.messages import check_flag, choose, is_number
from calmsm.models.families import FAMILIES
from calmsm.panel.visits import GAPS

# Each formula that serves another, whose left side it may repeat.
_SERVES = {
    "numerator": "denominator",
    "treatment_balance": "denominator",
    "censoring_numerator": "censoring",
    "censoring_balance": "censoring",
}


@dataclass(frozen=True, eq=False)
class Specification:
    """`formulas` holds those that were given, by the name of their argument."""

    formulas: dict[str, Formula]
    id: Any
    time: Any
    baseline: Any
    family: str | None
    link: str | None
    assignment: str
    event: Any
    outcome_at: str
    calibrate: bool
    exits: str
    penalty: float | None
    truncate: Any
    initial: Any
    sample_weights: Any
    gaps: str

    @property
    def scope(self) -> Scope:
        return joint_scope(self.formulas.values())

    def without_censoring(self) -> "Specification":
        kept = {name: f for name, f in self.formulas.items() if not name.startswith("censoring")}
        return replace(self, formulas=kept, initial=None)


def read_formulas(**texts: str | None) -> dict[str, Formula]:
    formulas = {name: read_formula(text, name) for name, text in texts.items() if text is not None}
    if "denominator" in formulas:
        if formulas["denominator"].response is None:
            raise FormulaError(
                "denominator needs the treatment on its left side, as in 'art ~ lag(cd4)'."
            )
        formulas.setdefault("numerator", read_formula("~ 1", "numerator"))
    for name, main in _SERVES.items():
        if name not in formulas:
            continue
        if main not in formulas:
            raise CalmsmError(f"{name} has no effect without {main}. Give both, or neither.")
        own, theirs = formulas[name].response, formulas[main].response
        if own is not None and (theirs is None or own.key != theirs.key):
            raise own.error(f"The left side of {name} must be that of {main}, or be left out.")
    if not formulas:
        raise CalmsmError("Give denominator (a treatment model), censoring, or both.")
    return formulas


def checked(spec: Specification) -> Specification:
    choose("assignment", spec.assignment, ("every", "initiation", "once"))
    choose("outcome_at", spec.outcome_at, ("every", "final"))
    choose("exits", spec.exits, ("carry", "drop"))
    choose("gaps", spec.gaps, GAPS)
    check_flag("calibrate", spec.calibrate)
    if spec.family is not None:
        choose("family", spec.family, FAMILIES)
    if spec.penalty is not None and not (is_number(spec.penalty) and 0 <= spec.penalty < np.inf):
        raise CalmsmError(f"penalty must be a positive number; got {spec.penalty!r}.")
    has_treatment = "denominator" in spec.formulas
    needs = [
        ("family", spec.family is not None, "denominator", has_treatment),
        ("link", spec.link is not None, "denominator", has_treatment),
        ("assignment", spec.assignment != "every", "denominator", has_treatment),
        ("baseline", spec.baseline is not None, "id and time", spec.time is not None),
        ("penalty", bool(spec.penalty), "calibrate=True", spec.calibrate),
    ]
    for argument, is_given, other, is_met in needs:
        if is_given and not is_met:
            raise CalmsmError(f"{argument} has no effect without {other}.")
    return replace(
        spec, penalty=spec.penalty or None, truncate=tail_quantiles("truncate", spec.truncate)
    )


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
