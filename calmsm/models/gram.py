"""Weighted cross-products of fixed columns, for one set of weights or for many."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from calmsm.arrays import Floats

_CELLS_IN_CACHE = 32_768
_ROWS_IN_CACHE = 4_096
_WIDE = 100
_MOST_PRODUCTS = 16_000_000


def row_blocks(rows: int, batch: int = 1) -> Iterator[slice]:
    """Equal slices, small enough that a batch's temporaries stay in the cache."""
    blocks = -(-rows * batch // _CELLS_IN_CACHE)
    size = -(-rows // max(blocks, 1))
    return (slice(start, min(start + size, rows)) for start in range(0, rows, max(size, 1)))


class Gram:
    """left diag(w) right' for each row w of a matrix of weights."""

    def __init__(self, left: Floats, right: Floats | None = None) -> None:
        self.left = left
        self.right = left if right is None else right

    def __reduce__(self) -> tuple[Any, ...]:
        # The products are quicker to make again than to send to a worker.
        return Gram, (self.left, self.right)

    @cached_property
    def _products(self) -> tuple[Floats, Any]:
        """Each row's products of two columns, and where each belongs in the result."""
        shape = len(self.left), len(self.right)
        if self.left is self.right:
            first, second = np.triu_indices(shape[0])
        else:
            first, second = np.indices(shape).reshape(2, -1)
        place = np.zeros(shape, dtype=np.intp)
        if self.left is self.right:
            place[second, first] = np.arange(len(first))
        place[first, second] = np.arange(len(first))
        left, right = np.ascontiguousarray(self.left.T), np.ascontiguousarray(self.right.T)
        return left.take(first, axis=1) * right.take(second, axis=1), place

    def __call__(self, weights: Floats, rows: slice = slice(None)) -> Floats:
        if len(weights) > 1 and self.left.size * len(self.right) <= 2 * _MOST_PRODUCTS:
            products, place = self._products
            return (weights.astype(products.dtype, copy=False) @ products[rows]).take(place, axis=1)
        left, right = self.left[:, rows], self.right[:, rows]
        total = np.zeros((len(weights), len(left), len(right)))
        is_wide = self.left is self.right and len(left) > _WIDE
        for start in range(0, left.shape[1], _ROWS_IN_CACHE):
            block = slice(start, start + _ROWS_IN_CACHE)
            for member, weight in enumerate(weights[:, block].astype(left.dtype, copy=False)):
                if is_wide and weight.min() >= 0:
                    # A matrix times its own transpose takes half the work.
                    scaled = left[:, block] * np.sqrt(weight)
                    total[member] += scaled @ scaled.T
                else:
                    total[member] += (left[:, block] * weight) @ right[:, block].T
        return total
