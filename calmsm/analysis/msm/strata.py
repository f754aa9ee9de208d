"""The strata of a Cox model."""

from dataclasses import dataclass

import numpy as np

from calmsm.analysis.msm.left_side import ROLE
from calmsm.arrays import Ints
from calmsm.errors import DataError
from calmsm.formula.evaluate import Evaluator
from calmsm.formula.missing import require_values
from calmsm.formula.syntax import Node
from calmsm.panel.values import Level, as_factor


@dataclass(frozen=True, eq=False)
class Strata:
    """The combinations of values that strata() takes on the fitted rows."""

    nodes: list[Node]
    levels: list[tuple[Level, ...]]
    seen: Ints

    @classmethod
    def learn(cls, nodes: list[Node], evaluator: Evaluator, rows: Ints) -> "Strata":
        if not nodes:
            return cls([], [], np.zeros(1, dtype=np.int64))
        levels = [as_factor(evaluator.vector(node)[rows]).used_levels() for node in nodes]
        return cls(nodes, levels, np.unique(cls(nodes, levels, rows)._keys(evaluator, rows)))

    def _keys(self, evaluator: Evaluator, rows: Ints) -> Ints:
        keys = np.zeros(len(rows), dtype=np.int64)
        for node, levels in zip(self.nodes, self.levels):
            require_values(evaluator, node, rows, ROLE)
            codes = as_factor(evaluator.vector(node)[rows]).with_levels(levels).codes
            keys = keys * (len(levels) + 1) + codes + 1
        return keys

    def codes(self, evaluator: Evaluator, rows: Ints) -> Ints:
        keys = self._keys(evaluator, rows)
        if (unseen := ~np.isin(keys, self.seen)).any():
            raise DataError(
                f"strata({', '.join(node.text for node in self.nodes)}) has a value that the model "
                f"has not seen, on {evaluator.table.describe(rows[unseen])}."
            )
        return np.searchsorted(self.seen, keys)
