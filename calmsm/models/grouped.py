"""Columns that end in an indicator of each group, held as one index for each row.

A term for each of 1,000 visits then costs no more than one column does.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from calmsm.arrays import Floats, Ints, sum_by
from calmsm.models.basis import Basis, orthonormal_basis, spanned_by_groups


@dataclass(frozen=True, eq=False)
class Grouped:
    """It stands in for the array of `dense`, above each group's indicator times its height."""

    dense: Floats
    group: Ints
    heights: Floats
    # So that numpy leaves `array @ grouped` to this class.
    __array_ufunc__ = None

    def __len__(self) -> int:
        return len(self.dense) + len(self.heights)

    def __getitem__(self, key: tuple[slice, Any]) -> "Grouped":
        return replace(self, dense=self.dense[key], group=self.group[key[1]])

    def take(self, rows: Ints, axis: int) -> "Grouped":
        return replace(self, dense=self.dense.take(rows, axis), group=self.group.take(rows))

    def __rmatmul__(self, coefficients: Floats) -> Floats:
        own, by_group = coefficients[..., : len(self.dense)], coefficients[..., len(self.dense) :]
        total = (by_group * self.heights).take(self.group, axis=-1)
        total += own @ self.dense
        return total

    def __matmul__(self, weights: Floats) -> Floats:
        """Weighted totals. A matrix of weights has a column for each set."""
        sums = self._sums(np.atleast_2d(weights.T)).T.reshape(-1, *weights.shape[1:])
        return np.concatenate([self.dense @ weights, sums])

    def _sums(self, values: Floats) -> Floats:
        return sum_by(values, self.group, len(self.heights)) * self.heights

    def add_gram(self, weights: Floats, total: Floats) -> None:
        size = len(self.dense)
        diagonal = np.arange(size, len(self))
        for weight, own in zip(weights, total):
            weighted = self.dense * weight
            across = self._sums(weighted)
            own[:size, :size] += weighted @ self.dense.T
            own[:size, size:] += across
            own[size:, :size] += across.T
            own[diagonal, diagonal] += self._sums(weight[None])[0] * self.heights


def grouped_basis(others: Floats, group: Ints, before: int, fitted: Any) -> Basis:
    """The basis of an intercept, `others[:before]`, all groups but the first, and the rest.

    Every group must occur on the `fitted` rows. The values take the place of `others`.
    """
    rows, groups = slice(None) if fitted is None else fitted, int(group.max()) + 1
    sizes = np.bincount(group[rows], minlength=groups)
    heights, means = np.sqrt(sizes.sum() / sizes), sum_by(others[:, rows], group[rows], groups)
    means /= sizes
    for column, mean in zip(others, means):
        column -= mean.take(group)
        if spanned_by_groups(column[rows], mean, sizes):
            column[:] = 0
    inner = orthonormal_basis(others, fitted)
    size, width = len(inner), len(others) + groups
    of_others = 1 + np.arange(len(others)) + (groups - 1) * (np.arange(len(others)) >= before)
    of_groups, own = np.append(0, before + np.arange(1, groups)), size + np.arange(groups)

    loadings = np.zeros((size + groups, width))
    loadings[:size, of_others], loadings[size:, of_others] = inner.loadings, (means / heights).T
    loadings[own, of_groups], loadings[size:, 0] = 1 / heights, 1 / heights
    levels = np.hstack([-means[inner.kept].T @ inner.transform, np.diag(heights)])
    levels[1:] -= levels[0]
    transform = np.zeros((width, size + groups))
    transform[of_others[inner.kept], :size], transform[of_groups] = inner.transform, levels
    kept = np.sort(np.concatenate([of_groups, of_others[inner.kept]]))
    values: Any = Grouped(inner.values, group, heights)
    return Basis(values, kept, loadings, transform[kept])
