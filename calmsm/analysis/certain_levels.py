"""Finding by counting the separation that a large model would take minutes to show."""

import numpy as np

from calmsm import limits
from calmsm.arrays import Bools, Floats, Ints
from calmsm.errors import ConvergenceError
from calmsm.formula.evaluate import Evaluator
from calmsm.formula.syntax import Node
from calmsm.formula.terms import Predictor
from calmsm.messages import listing
from calmsm.panel.values import Factor, comparable, level_text
from calmsm.panel.variation import is_constant_within


def refuse_certain_levels(
    predictor: Predictor,
    evaluator: Evaluator,
    rows: Ints,
    response: Floats | Bools,
    name: str,
    *,
    spares_groups: bool = False,
    is_rate: bool = False,
    clock: Node | None = None,
) -> None:
    """Refuse a factor of very many levels, many of which have one response on all their rows.

    A factor of time is spared, as weight models allow for a visit at which nothing happens. So,
    with `spares_groups`, are groups of patients, such as sites at which nobody drops out.
    A rate has no upper end to run to. `clock` is a Cox model's own time.
    """
    if len(rows) * limits.FACTOR_LEVELS**2 <= limits.SLOW_FIT:
        return
    table = evaluator.table
    for node in (term[0] for term in predictor.terms if len(term) == 1):
        column = evaluator.column(node)
        if not isinstance(column, Factor) or len(column.levels) <= limits.WIDE_DESIGN:
            continue
        codes = column.codes[rows]
        levels, firsts, level = np.unique(codes, return_index=True, return_inverse=True)
        is_slow = limits.WIDE_DESIGN < len(levels) <= limits.FACTOR_LEVELS
        if not is_slow or len(rows) * len(levels) ** 2 <= limits.SLOW_FIT or levels[0] < 0:
            continue
        first = response[firsts]
        is_extreme = (first == 0) | ((first == response.max()) & (not is_rate))
        certain = levels[is_extreme & (np.bincount(level, response != first[level]) == 0)]
        if len(certain) <= limits.CERTAIN_LEVELS:
            continue
        times = table.times if clock is None else comparable(evaluator.vector(clock))
        visit = np.unique(times[rows], return_inverse=True)[1]
        is_time = visit.max() < len(rows) // 2 and is_constant_within(codes * 1.0, visit)
        patient = table.patient[rows]
        is_group = len(levels) < len(np.unique(patient)) and is_constant_within(
            codes * 1.0, patient
        )
        if is_time or (spares_groups and is_group):
            continue
        raise ConvergenceError(
            f"Separation in the {name}: {node.text!r} has {len(levels):,} levels, and in "
            f"{len(certain):,} of them ({listing(level_text(column.levels[c]) for c in certain)}) "
            "every row has the same response, so their coefficients have no finite estimate. Use "
            "a measurement as a number, with a spline such as ns(x, 3), or merge sparse levels."
        )
