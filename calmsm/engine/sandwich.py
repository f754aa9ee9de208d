"""Sandwich covariances, as each cluster's share v of the estimate: the covariance is sum(v v')."""

import numpy as np

from calmsm.arrays import Floats, Ints
from calmsm.engine.outcome import OutcomeEstimate
from calmsm.models.cox import Cox
from calmsm.models.glm import GLM
from calmsm.models.gram import Gram
from calmsm.models.regression import Regression

_CELLS_AT_ONCE = 100_000
_FULL_LEVERAGE = 1e-9


class FullLeverage(Exception):
    """One cluster alone determines the estimate along `direction`."""

    def __init__(self, cluster: int, direction: Floats) -> None:
        self.cluster, self.direction = cluster, direction


def _rows(model: Regression, estimate: OutcomeEstimate) -> tuple[Floats, Floats, Floats, Floats]:
    """Each row's columns, score, and expected and observed curvature."""
    assert isinstance(model.likelihood, GLM)
    at, per_row = model.fitted(estimate.fit), model.pooling.per_row
    expected = model.likelihood.expected_curvature(model.predictors(estimate.fit.params)[0])
    return (
        per_row(model.columns[0]),
        per_row(at.score[0][0]),
        per_row(expected[0]),
        per_row(at.curvature[0, 0][0]),
    )


def row_slopes(
    model: Regression | Cox, estimate: OutcomeEstimate, weights: Floats, observed: bool = False
) -> Floats:
    """The estimate's derivative in each row's weight. R's sandwiches use expected information."""
    if isinstance(model, Cox):
        copies = np.ones((1, len(weights)))
        information = estimate.information[0] * model.event_weight(weights[None])[0]
        return np.linalg.solve(
            information, model.score_residuals(estimate.fit, weights[None], copies)
        )
    columns, score, *curvatures = _rows(model, estimate)
    information = Gram(columns)((weights * curvatures[observed])[None])[0]
    return np.linalg.inv(information) @ (columns * score)


def cr3_shares(
    model: Regression, estimate: OutcomeEstimate, weights: Floats, cluster: Ints, clusters: int
) -> Floats:
    """(A - A_i)^-1 u_i, in coordinates in which A is the identity."""
    columns, score, curvature, _ = _rows(model, estimate)
    root = np.sqrt(weights * curvature)
    whiten = np.linalg.inv(np.linalg.cholesky(Gram(columns)((weights * curvature)[None])[0]))
    residual = weights * score / np.where(root > 0, root, 1)
    order, sizes = np.argsort(cluster, kind="stable"), np.bincount(cluster, minlength=clusters)
    starts, shares = np.cumsum(sizes) - sizes, np.zeros((clusters, len(columns)))
    for size in np.unique(sizes[sizes > 0]):
        alike = np.flatnonzero(sizes == size)
        for group in np.array_split(alike, 1 + len(alike) * size * len(columns) // _CELLS_AT_ONCE):
            rows = order[starts[group, None] + np.arange(size)]
            z = (columns.take(rows.ravel(), axis=1).T @ whiten.T).reshape(*rows.shape, len(columns))
            try:
                shares[group] = _leave_out(z * root[rows, None], residual[rows])
            except FullLeverage as error:
                raise FullLeverage(group[error.cluster], error.direction @ whiten) from None
    return whiten.T @ shares.T


def _leave_out(z: Floats, residual: Floats) -> Floats:
    """(I - Z'Z)^-1 Z'r for each cluster, through whichever of Z'Z and ZZ' is smaller."""
    across = z.transpose(0, 2, 1)
    # The trace bounds the leverage, so few clusters need a closer look.
    for suspect in np.flatnonzero(np.einsum("crp,crp->c", z, z) > 1 - _FULL_LEVERAGE):
        _, values, vectors = np.linalg.svd(z[suspect], full_matrices=False)
        if values[0] ** 2 > 1 - _FULL_LEVERAGE:
            raise FullLeverage(int(suspect), vectors[0])
    _, rows, width = z.shape
    if rows < width:
        return (across @ np.linalg.solve(np.eye(rows) - z @ across, residual[..., None]))[..., 0]
    return np.linalg.solve(np.eye(width) - across @ z, across @ residual[..., None])[..., 0]
