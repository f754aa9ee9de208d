"""What a Table 1 compares: its rows, their groups or doses, and a column for every level."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from calmsm.analysis.responses import Response, read_treatment
from calmsm.arrays import Bools, Floats, Ints
from calmsm.errors import DataError
from calmsm.formula.design import lay_out
from calmsm.formula.evaluate import Evaluator
from calmsm.formula.missing import is_unusable, require_values
from calmsm.formula.syntax import Node
from calmsm.formula.terms import Predictor
from calmsm.models.families import FAMILIES
from calmsm.panel.table import Table
from calmsm.panel.values import Factor, as_factor

ROLE = "the balance table"
_MOST_NUMBERED_GROUPS = 10


def weighted_rows(table: Table, weights: Floats, visit: Ints, may_lack: bool) -> Ints:
    """A visit at which nobody has a weight is a baseline. Other gaps are an error."""
    if (bad := (weights < 0) | np.isinf(weights)).any():
        raise DataError(f"weights is negative or infinite on {table.describe(bad)}. Correct them.")
    is_known = ~np.isnan(weights)
    lacking = ~is_known & (_at_known_visit(is_known, visit) | ~is_known.any())
    if lacking.all() or (lacking.any() and not may_lack):
        raise DataError(
            f"weights is missing on {table.describe(lacking)}. Give every row a weight, or leave "
            "those rows out. If they are a baseline visit, pass time=, or the Weights object."
        )
    return np.flatnonzero(is_known)


def _at_known_visit(is_known: Bools, visit: Ints) -> Bools:
    return (np.bincount(visit, is_known) > 0)[visit]


def read_groups(node: Node, evaluator: Evaluator, rows: Ints) -> Response:
    """Levels; or a dose, for numbers with many values and for as.numeric()."""
    require_values(evaluator, node, rows, ROLE)
    column = evaluator.vector(node)
    is_dose = not isinstance(column, Factor) and (
        node.is_call("as.numeric") or len(as_factor(column[rows]).levels) > _MOST_NUMBERED_GROUPS
    )
    family = FAMILIES["gaussian" if is_dose else "multinomial"]
    return read_treatment(node.text, column, evaluator.table, rows, family)


def term_columns(
    predictor: Predictor, evaluator: Evaluator, rows: Ints, visit: Ints
) -> Iterator[tuple[str, Floats]]:
    """A term may be missing for a whole visit, as a lag is at the first."""
    for node in predictor.variables:
        is_known = ~is_unusable(evaluator.column(node))[rows]
        needed = _at_known_visit(is_known, visit) | ~is_known.any()
        require_values(evaluator, node, rows[needed], ROLE)
    for term in predictor.terms:
        # Alone and without an intercept, a factor has no reference level.
        alone = replace(predictor, intercept=False, terms=(term,))
        layout, column = lay_out(alone, evaluator, rows), evaluator.column(term[0])
        columns = layout.build(evaluator, rows)
        if len(term) == 1 and isinstance(column, Factor) and column.is_logical:
            yield term[0].text, column.spread([float(level) for level in column.levels])[rows]
        else:
            yield from zip(layout.labels, columns)
