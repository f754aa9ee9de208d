"""An exposure, and the rows on which R's `type` has it modelled."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from calmsm.analysis.given_weights import positive_weights
from calmsm.analysis.msm.left_side import Intervals
from calmsm.analysis.responses import Response, after_first_change, read_treatment
from calmsm.arrays import Floats, Ints
from calmsm.errors import AssignmentWarning, PortingWarning, UnusedArgumentWarning
from calmsm.formula.evaluate import Evaluator
from calmsm.formula.missing import is_unusable, require_values
from calmsm.formula.probes import refuse_own_response
from calmsm.formula.syntax import Node
from calmsm.formula.terms import Formula, joint_scope
from calmsm.ipw.arguments import column_name
from calmsm.messages import choose, warn
from calmsm.models.families import FAMILIES
from calmsm.panel.table import Table

_FIXED_LINKS = {"survival": None, "multinomial": "logit", "gaussian": "identity"}


@dataclass(frozen=True, eq=False)
class Exposure:
    """A treatment, or with type "cens" a flag of dropout, on the rows that are modelled."""

    node: Node
    formulas: dict[str, Formula]
    evaluator: Evaluator
    rows: Ints
    response: Response
    family: str
    link: str
    type: str
    # The later rows on which a treatment that has started is back at its lowest level.
    returns: Ints
    # A weight in the fits for each of the table's rows.
    survey: Floats | None
    intervals: Intervals | None = None
    # The working correlation of a repeated gaussian exposure.
    corstr: str | None = None

    @property
    def case_weights(self) -> Floats:
        """Of the modelled rows."""
        return np.ones(len(self.rows)) if self.survey is None else self.survey[self.rows]


def column_node(table: Table, name: Any, argument: str) -> Node:
    """The column that an argument names, as a term of a formula."""
    name = column_name(name, table.frame, argument)
    table.column(name, argument)
    return Node("name", name, str(name), 0, len(str(name)))


def read_exposure(
    table: Table,
    formulas: dict[str, Formula],
    name: Any,
    family: str,
    link: Any,
    type: str,
    weights: Any,
) -> Exposure:
    """Unless `type` is "all", a patient's rows are modelled up to their first change."""
    node = column_node(table, name, "exposure")
    name = node.value
    own = FAMILIES["binomial" if family == "survival" else family]
    if family in _FIXED_LINKS and link not in (None, _FIXED_LINKS[family]):
        warn(
            UnusedArgumentWarning,
            f"link={link!r} has no effect on the model of {name!r} with family={family!r}, here "
            "or in R. Leave it out.",
        )
        link = None
    link = choose("link", own.links[0] if link is None else link, own.links)
    if (family, link) == ("ordinal", "cauchit"):
        warn(
            PortingWarning,
            f"R's weights for {name!r} differ from these, often by 1% or more: its polr cuts the "
            "Cauchy tails off at -100 and 100, and so misses the maximum of the likelihood. Keep "
            "these weights, or use another link to match R.",
        )
    evaluator = Evaluator(table, joint_scope(formulas.values()))
    column = evaluator.vector(node)
    everything = np.arange(len(table))
    after = returns = np.zeros(len(table), dtype=bool)
    if type != "all":
        known = everything[~is_unusable(column)]
        response = read_treatment(name, column, table, known, own)
        after, returns = after_first_change(response, table, known)
    if type == "cens" and after.any():
        warn(
            AssignmentWarning,
            f"With type='cens', {name!r} should end follow-up, but it goes on after the flag on "
            f"{table.describe(after)}. They keep the flagged row's weight: leave them out of the "
            f"MSM (their selvar is 0). If {name!r} is a treatment, use type='first'.",
        )
    rows = everything[~after]
    require_values(evaluator, node, rows, "the exposure model")
    response = read_treatment(name, column, table, rows, own)
    terms = [term for formula in formulas.values() for term in formula.variables]
    refuse_own_response(node, terms, evaluator, np.flatnonzero(table.is_first), rows)
    allows_zero = family not in ("survival", "gaussian")
    if isinstance(weights, str):
        weights = column_name(weights, table.frame, "weights")
    if weights is not None:
        weights = positive_weights(table, weights, "weights", everything, allows_zero)
    return Exposure(
        node, formulas, evaluator, rows, response, family, link, type, everything[returns], weights
    )
