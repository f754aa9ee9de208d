"""The parameters in which a calibration is solved, and the way from them to lambda."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from calmsm.arrays import Floats

_REDUNDANT = 1e-12
_WELL_CONDITIONED = 1e-7
# With more restrictions than this, rotating them costs more than it saves.
_MANY = 200


@dataclass(frozen=True, eq=False)
class Coordinates:
    """Leading parameters give lambda through `matrix`, and the others are only multiplied.

    `ridge` is the penalty on each parameter. It and `matrix` have a row for each replicate, or
    one for all. An exact calibration has `scale`: the size of each restriction's terms, against
    which what is left of it is judged.
    """

    matrix: Floats
    units: Floats
    ridge: Floats
    scale: Floats | None = None

    @property
    def size(self) -> int:
        return self.ridge.shape[1]

    def members(self, chosen: Any) -> "Coordinates":
        if len(self.ridge) == 1:
            return self
        return replace(self, matrix=self.matrix[chosen], ridge=self.ridge[chosen])

    def multipliers(self, params: Floats) -> Floats:
        split = self.matrix.shape[2]
        leading = (self.matrix @ params[:, :split, None])[..., 0]
        return np.hstack([leading, params[:, split:] * self.units])

    def gradient(self, values: Floats) -> Floats:
        """The transpose of `multipliers`, along the last axis of a matrix for each replicate."""
        split = self.matrix.shape[1]
        leading = values[..., :split] @ self.matrix
        return np.concatenate([leading, values[..., split:] * self.units], axis=-1)

    def hessian(self, gram: Floats) -> Floats:
        hessian = self.gradient(self.gradient(gram).swapaxes(1, 2))
        np.einsum("bpp->bp", hessian)[...] += self.ridge
        return hessian


def plain_coordinates(second: Floats, runs: list[slice]) -> Coordinates:
    """For exact balance: orthonormal combinations of the restrictions, less the redundant ones.

    `second` holds K's second moments. Each of `runs` has a scale of its own.
    """
    scale = np.ones(len(second))
    for run in runs:
        scale[run] = np.sqrt(np.diag(second)[run].max(initial=0)) or 1
    if len(second) > _MANY and is_regular(second):
        units = 1 / np.sqrt(np.diag(second))
        return Coordinates(np.zeros((1, 0, 0)), units, np.zeros((1, len(units))), scale)
    values, vectors = np.linalg.eigh(second / np.outer(scale, scale))
    kept = values > _REDUNDANT * min(values.max(initial=0), len(values))
    matrix = vectors[:, kept] / np.sqrt(values[kept]) / scale[:, None]
    return Coordinates(matrix[None], np.zeros(0), np.zeros((1, int(kept.sum()))), scale)


def is_regular(second: Floats) -> bool:
    try:
        pivots = np.diag(np.linalg.cholesky(second)) ** 2
    except np.linalg.LinAlgError:
        return False
    diagonal = np.diag(second)
    return bool((pivots > np.maximum(_WELL_CONDITIONED * diagonal, 1e-20 * diagonal.max())).all())
