"""Weighted sums and cross-products of K, a tile at a time, so that cost is linear in the rows."""

from typing import NamedTuple

import numpy as np

from calmsm.arrays import Floats, Ints, sum_by
from calmsm.engine.restrictions import Part, Restrictions

_LARGEST_TILT = 300.0
_CELLS_IN_A_TILE = 8_192


class Moments(NamedTuple):
    """For each replicate: sum(W), K'W and K' diag(W) K."""

    total: Floats
    totals: Floats
    gram: Floats


def factor(tilt: Floats) -> Floats:
    """In place: exp(K lambda), kept finite so that rows without weight stay at zero."""
    return np.exp(np.minimum(tilt, _LARGEST_TILT, out=tilt), out=tilt)


def moments(
    restrictions: Restrictions,
    base: Floats,
    multipliers: Floats | None = None,
    *,
    with_gram: bool = True,
) -> Moments:
    """At W = base exp(K multipliers)."""
    batch, size = len(base), restrictions.size
    tiles = restrictions.history.grid.tiles(_CELLS_IN_A_TILE // batch)
    total, totals = np.zeros(batch), np.zeros((batch, size))
    gram = np.zeros((batch, size, size) if with_gram else 0)
    for tile, *parts in zip(tiles, *(block.parts(tiles) for block in restrictions.blocks)):
        dense, marks = _numbered(parts, restrictions.slices)
        weights = base[:, tile.rows]
        if multipliers is not None:
            tilt = np.zeros(weights.shape)
            for at, values in dense:
                tilt += (multipliers[:, None, at] @ values)[:, 0]
            for number, values in marks:
                tilt += multipliers.take(number, axis=1) * values
            weights = factor(tilt) * weights
        total += weights.sum(axis=1)
        for at, values in dense:
            totals[:, at] += (values @ weights[..., None])[..., 0]
        for number, values in marks:
            totals += sum_by(weights * values, number, size)
        if with_gram:
            _add_products(dense, marks, weights, gram)
    return Moments(total, totals, gram + gram.swapaxes(1, 2) if with_gram else gram)


_Dense = list[tuple[slice, Floats]]
_Marks = list[tuple[Ints, Floats]]


def _numbered(parts: list[Part], slices: list[slice]) -> tuple[_Dense, _Marks]:
    dense: _Dense = []
    marks: _Marks = []
    for part, at in zip(parts, slices):
        sparse = at.start + part.dense.shape[1]
        dense += [(slice(at.start, sparse), part.dense)] * (sparse > at.start)
        marks += [(number + sparse, values) for number, values in part.marks]
    return dense, marks


def _add_products(dense: _Dense, marks: _Marks, weights: Floats, gram: Floats) -> None:
    """Each product off the diagonal goes on one side of it, and those on it are halved."""
    size = gram.shape[1]
    for place, (rows, values) in enumerate(dense):
        weighted = values * weights[:, None]
        gram[:, rows, rows] += weighted @ values.transpose(0, 2, 1) / 2
        for columns, other in dense[:place]:
            gram[:, rows, columns] += weighted @ other.transpose(0, 2, 1)
        for number, mark in marks:
            products = (weighted * mark[:, None]).reshape(-1, len(number))
            gram[:, rows] += sum_by(products, number, size).reshape(len(gram), -1, size)
    for place, (number, mark) in enumerate(marks):
        for other_place, (other_number, other) in enumerate(marks[: place + 1]):
            products = weights * mark * other / (1 + (place == other_place))
            for own, values in zip(gram, products):
                np.add.at(own.reshape(-1), number.astype(np.intp) * size + other_number, values)
