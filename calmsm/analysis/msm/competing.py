"""A competing event: a second model with the MSM's own right side, on the same rows."""

from dataclasses import replace
from typing import Any

import numpy as np

from calmsm.analysis.msm.course import is_last_fitted
from calmsm.analysis.msm.outcome import Outcome, compile_outcome, without_missing
from calmsm.analysis.study import Study
from calmsm.errors import CalmsmError, DataError
from calmsm.formula.syntax import Node
from calmsm.formula.terms import Formula, joint_scope, read_formula


def compile_with_competing(
    formula: Formula, family: tuple[str, str], study: Study, drop: bool, competing: Any
) -> Outcome:
    """`family` is the family and the link."""
    if family[0] not in ("binomial", "poisson", "cox"):
        raise CalmsmError(
            "competing= needs a model of an event: family='binomial' on a row for each visit, or "
            "Surv() on the left."
        )
    named = _read_competing(competing, study)
    assert named.response is not None
    formula = replace(formula, scope=joint_scope([named, formula]))
    if drop:
        study = without_missing(study, [named.response], formula, "a missing competing event")
    outcome = compile_outcome(formula, *family, study, drop)
    other = compile_outcome(formula, *family, outcome.study, False, event=named.response)
    _check_pair(outcome, other)
    return replace(outcome, competing=other)


def _read_competing(competing: Any, study: Study) -> Formula:
    """A column's name, whatever characters it holds; else an expression."""
    if not isinstance(competing, str) or not competing.strip():
        raise CalmsmError(
            "competing must be a column, or an expression such as 'status == 2'; got "
            f"{competing!r}. Join several competing events as 'transplant | other_death'."
        )
    if competing in study.table.names:
        return Formula(competing, Node("name", competing, competing, 0, len(competing)), (), {})
    return read_formula(f"{competing} ~ 1", "competing")


def _check_pair(outcome: Outcome, other: Outcome) -> None:
    table, rows, is_last = outcome.study.table, outcome.study.rows, is_last_fitted(outcome)
    own, theirs = outcome.response, other.response
    for each in (outcome, other):
        name = each.response.name
        if not each.is_binary:
            raise DataError(f"With competing=, {name!r} must be 1 for the event and 0 elsewhere.")
        if (goes_on := (each.response.values == 1) & ~is_last).any():
            raise DataError(
                f"With competing=, each event must end follow-up, but {name!r} is 1 on "
                f"{table.describe(rows[goes_on])} that others follow. Code the event as 1, and "
                "remove the rows after a patient's first event of either kind."
            )
    if (both := np.logical_and(own.values, theirs.values)).any():
        raise DataError(
            f"{own.name!r} and the competing event {theirs.name!r} are both 1 on "
            f"{table.describe(rows[both])}. A patient has one or the other. If the outcome takes "
            f"precedence, pass competing='({theirs.name}) & !({own.name})'."
        )
