"""Noticing a treatment model that holds what happened after the treatment was decided."""

from calmsm.analysis.weights.compiler import Analysis
from calmsm.errors import AdjustmentWarning, FormulaError
from calmsm.formula.syntax import Node
from calmsm.formula.usage import refuse_own_response
from calmsm.messages import warn


def warn_of_hindsight(analysis: Analysis) -> None:
    """Balancing a row's own event across treatments removes the effect on it."""
    spec, follow = analysis.spec, analysis.follow
    later = [Node("name", name, str(name), 0, len(str(name))) for name in spec.events]
    later += spec.dropout.flags if spec.dropout else []
    for treatment in spec.treatments:
        terms = [term for formula in treatment.formulas.values() for term in formula.variables]
        names = {node.value for term in terms for node in term.walk() if node.kind == "name"}
        for node in (node for node in later if node.value in names):
            rows = follow.row[follow.is_real]
            first = rows[follow.grid.visit[follow.is_real] == 1]
            try:
                refuse_own_response(node, terms, analysis.cohort.evaluator, first, rows)
            except FormulaError:
                warn(
                    AdjustmentWarning,
                    f"The model of {treatment.node.text!r} holds the row's own {node.text!r}, "
                    "which follows the treatment. The weights then balance it too, and so hide "
                    "the treatment's effect on it. Remove the term.",
                )
