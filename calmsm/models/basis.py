"""Orthonormal columns in place of a design's own, so that units and offsets do not matter."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from calmsm.arrays import Floats, Ints, consecutive

_ALIASED = 1e-7
_ROUNDING = 1e-12
_WELL_CONDITIONED = 1e-3
_BLOCK_ROWS = 2_048


@dataclass(frozen=True, eq=False)
class Basis:
    """design = loadings' values, and a kept column's coefficient is `transform` times a value's.

    Where the model has no intercept of its own, its columns are centred: `means` are the
    design's, and `shift` is the constant in each value.
    """

    values: Floats
    kept: Ints
    loadings: Floats
    transform: Floats
    shift: Floats | None = None
    means: Floats | None = None

    def __len__(self) -> int:
        return len(self.values)

    def without_intercept(self) -> "Basis":
        return Basis(
            self.values[1:],
            self.kept[1:],
            self.loadings[1:],
            self.transform[1:, 1:],
            self.transform[0, 1:],
            self.loadings[0] * self.transform[0, 0],
        )


def orthonormal_basis(design: Floats, rows: Ints | None = None) -> Basis:
    """Unit mean square on `rows`. As in R, a column that earlier ones span is dropped.

    The values take the design's place in memory.
    """
    fitted = design if rows is None else design[:, rows]
    triangle, (columns, count) = _triangle(fitted), fitted.shape
    size = np.abs(triangle).max(axis=0, initial=0)
    size[size == 0] = 1
    has_intercept = bool(columns and count) and bool((fitted[0] == 1).all())
    kept, loadings = _independent(triangle / size, has_intercept)
    loadings /= np.sqrt(max(count, 1))
    transform = np.linalg.inv(loadings[:, kept]) / size[kept, None]
    values = design[: len(kept)]
    for start in range(0, design.shape[1], _BLOCK_ROWS):
        block = slice(start, start + _BLOCK_ROWS)
        values[:, block] = (
            transform.T @ design[slice(None) if len(kept) == columns else kept, block]
        )
    return Basis(values, kept, loadings * size, transform)


def spanned_by_groups(residual: Floats, means: Floats, sizes: Ints) -> bool:
    """Whether a column is aliased with some groups, given its means in them and what is left."""
    left, centre = residual @ residual, sizes @ means / sizes.sum()
    spread, size = sizes @ (means - centre) ** 2, sizes @ means**2
    return bool(left <= max(_ALIASED**2 * spread, _ROUNDING**2 * size))


@np.errstate(all="ignore")
def _triangle(design: Floats) -> Floats:
    """R of the QR factors; by Cholesky, which is far quicker, where that loses few digits."""
    products = design @ design.T
    norms = np.sqrt(np.diag(products))
    if len(design) and ((norms > 1e-100) & (norms < 1e100)).all():
        scaled = products / np.outer(norms, norms)
        if np.linalg.eigvalsh(scaled)[0] > _WELL_CONDITIONED:
            return np.linalg.cholesky(scaled).T * norms
    triangle: Any = np.zeros((0, len(design)))
    for start in range(0, design.shape[1] if len(design) else 0, _BLOCK_ROWS):
        stacked = np.hstack([triangle.T, design[:, start : start + _BLOCK_ROWS]])
        triangle = np.linalg.qr(stacked.T, mode="r")
    return triangle


def _independent(triangle: Floats, has_intercept: bool) -> tuple[Ints, Floats]:
    spread = np.linalg.norm(triangle[int(has_intercept) :], axis=0)
    least = np.maximum(_ALIASED * spread, _ROUNDING)
    if len(triangle) == len(least) and (np.abs(np.diag(triangle)) > least).all():
        return np.arange(len(least)), triangle
    directions = np.zeros((len(triangle), len(triangle)))
    kept: list[int] = []
    for index, column in enumerate(triangle.T):
        found = directions[: len(kept)]
        for _ in range(2):  # A second pass restores orthogonality.
            column = column - (found @ column) @ found
        if (norm := np.linalg.norm(column)) > least[index] and len(kept) < len(triangle):
            directions[len(kept)] = column / norm
            kept.append(index)
    return np.array(kept, dtype=np.intp), directions[: len(kept)] @ triangle


def block_diagonal(blocks: list[Floats]) -> Floats:
    """As scipy.linalg.block_diag, whose import alone takes longer than a small analysis."""
    rows, columns = (consecutive(block.shape[axis] for block in blocks) for axis in (0, 1))
    matrix = np.zeros((rows[-1].stop, columns[-1].stop))
    for block, *at in zip(blocks, rows, columns):
        matrix[tuple(at)] = block
    return matrix
