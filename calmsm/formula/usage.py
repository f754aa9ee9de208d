"""Which of the data's columns a formula reads, and on which rows."""

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from calmsm.arrays import Ints
from calmsm.formula.evaluate import Evaluator, columns_in
from calmsm.formula.syntax import Node
from calmsm.panel.values import Column, Factor, as_factor, comparable, select


def columns_read_after(nodes: Iterable[Node], evaluator: Evaluator, origin: float) -> list[str]:
    """Leaves out what first() reads, and what at() reads no later than the time `origin`.

    An origin of minus infinity leaves out nothing.
    """
    table = evaluator.table
    waiting = list(nodes)
    names = []
    while waiting:
        node = waiting.pop(0)
        time = node.argument(1, "time") if node.is_call("at") else None
        if node.is_call("first") and origin > -math.inf:
            continue
        if time is not None and table.time_value(evaluator.value(time)) <= origin:
            continue
        if node.kind == "name" and node.value in table.names:
            names.append(node.value)
        waiting.extend(node.args)
    return list(dict.fromkeys(names))


def refuse_own_response(
    response: Node, nodes: Iterable[Node], evaluator: Evaluator, first: Ints, modelled: Ints
) -> None:
    """A term must not move on a patient's `first` modelled row when the response is changed."""
    table = evaluator.table
    names = columns_in([response], table)
    suspects = [node for node in nodes if _reads_unlagged(node, names)]
    if not suspects:
        return
    is_modelled = np.zeros(len(table), dtype=bool)
    is_modelled[modelled] = True
    changed = {n: select(is_modelled, _other(table.column(n)), table.column(n)) for n in names}
    altered = Evaluator(replace(table, columns=changed), evaluator.scope, evaluator.memory)
    for node in suspects:
        before = comparable(evaluator.column(node))[first]
        after = comparable(altered.column(node))[first]
        tolerance = 1e-9 * np.nan_to_num(np.abs(before)).max() + 1e-12
        if not np.allclose(before, after, atol=tolerance, equal_nan=True):
            raise node.error(
                f"This term holds the row's own {response.text!r}, which the model is to predict. "
                f"For the history before the row, write lag({node.text})."
            )


def _reads_unlagged(node: Node, names: list[str]) -> bool:
    """Whether the expression reads one of these columns outside a lag of one row or more."""
    if node.is_call("lag"):
        steps = node.argument(1, "k") or node.argument(1, "n")
        if steps is None or steps.value != 0:
            return False
    is_it = node.kind == "name" and node.value in names
    return is_it or any(_reads_unlagged(arg, names) for arg in node.args)


def _other(column: Column) -> Column:
    """The observed values, mirrored."""
    factor = as_factor(column)
    codes = np.where(factor.codes < 0, -1, len(factor.levels) - 1 - factor.codes)
    mirrored = replace(factor, codes=codes)
    if isinstance(column, Factor):
        return mirrored
    return mirrored.spread([float(level) for level in factor.levels])
