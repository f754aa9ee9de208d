"""Columns that have values on some rows only, without the cost of storing the others."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from calmsm.arrays import Bools, Floats, Ints

# Below this many cells, a padded copy is small, and spares every replicate the indexing.
_PADDED_CELLS = 400_000


@dataclass(frozen=True, eq=False)
class Placed:
    """On a row without values of its own, it gives arbitrary finite ones: multiply them by 0."""

    columns: Any
    # The columns' row for each row, and the rows that have one; None if that is all of them.
    source: Ints | None = None
    present: Bools | None = None

    @classmethod
    def on(cls, columns: Any, present: Bools) -> "Placed":
        if present.all():
            return cls(columns)
        source = np.maximum(np.cumsum(present, dtype=np.int32) - 1, 0)
        if len(columns) * len(present) <= _PADDED_CELLS:
            return cls(columns.take(source, axis=1))
        return cls(columns, source, present)

    def __len__(self) -> int:
        return len(self.columns)

    def own(self, values: np.ndarray) -> np.ndarray:
        """From a value for each row to one for each row of `columns`."""
        return values if self.present is None else values.compress(self.present, axis=-1)

    def combine(self, multipliers: Floats) -> Floats:
        values = multipliers @ self.columns
        return values if self.source is None else values.take(self.source, axis=1)

    def totals(self, weights: Floats) -> Floats:
        return (self.columns @ self.own(weights).T).T

    def at(self, rows: slice | Ints) -> Any:
        if self.source is None:
            return self.columns[:, rows]
        source = self.source[rows]
        if isinstance(rows, slice) and source[-1] - source[0] == len(source) - 1:
            return self.columns[:, source[0] : source[-1] + 1]
        return self.columns.take(source, axis=1)
