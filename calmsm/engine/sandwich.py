"""Sandwich covariances, as each cluster's share v of the estimate: the covariance is sum(v v')."""

from typing import NamedTuple

import numpy as np

from calmsm.arrays import Floats, Ints
from calmsm.engine.outcome import OutcomeEstimate
from calmsm.models.columns import Gram, row_blocks
from calmsm.models.cox import Cox
from calmsm.models.glm import GLM
from calmsm.models.regression import Regression, RegressionFit

_CELLS_AT_ONCE = 100_000
_FULL_LEVERAGE = 1e-9


class FullLeverage(Exception):
    """One cluster alone determines the estimate along `direction`."""

    def __init__(self, cluster: int, direction: Floats) -> None:
        self.cluster, self.direction = cluster, direction


def _rows(model: Regression, estimate: OutcomeEstimate) -> tuple[Floats, Floats, Floats, Floats]:
    """Each row's columns, score, and expected and observed curvature."""
    assert isinstance(model.likelihood, GLM)
    at, per_row = model.fitted(estimate.fit), model.patterns.per_row
    expected = model.likelihood.expected_curvature(model.predictors(estimate.fit.params)[0])
    return (
        per_row(model.columns[0]),
        per_row(at.score[0][0]),
        per_row(expected[0]),
        per_row(at.curvature[0, 0][0]),
    )


def row_gradient(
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


def cr3_influence(
    model: Regression, estimate: OutcomeEstimate, weights: Floats, cluster: Ints, clusters: int
) -> Floats:
    """(A - A_i)^-1 u_i, in coordinates in which A is the identity."""
    assert isinstance(model.likelihood, GLM)
    columns, patterns = model.columns[0], model.patterns
    score, curvature = np.empty((2, patterns.count))
    for at in row_blocks(patterns.count):
        score[at] = model.fitted(estimate.fit, rows=at).score[0][0]
        eta = model.predictors(estimate.fit.params, at)[0][0]
        curvature[at] = model.likelihood.expected_curvature(eta)
    information = Gram(columns)(patterns.pool(weights[None]) * curvature)[0]
    whiten = np.linalg.inv(np.linalg.cholesky(information))
    order = np.argsort(cluster, kind="stable") if (cluster[1:] < cluster[:-1]).any() else None
    sizes = np.bincount(cluster, minlength=clusters)
    starts, shares = np.cumsum(sizes) - sizes, np.zeros((clusters, len(columns)))
    kinds = patterns.index
    for size in np.unique(sizes[sizes > 0]):
        alike = np.flatnonzero(sizes == size)
        pieces = min(1 + len(alike) * size * len(columns) // _CELLS_AT_ONCE, len(alike))
        for group in np.array_split(alike, pieces):
            rows = starts[group, None] + np.arange(size)
            rows = rows if order is None else order[rows]
            kind, weight = kinds[rows], weights[rows]
            root = np.sqrt(weight * curvature[kind])
            residual = weight * score[kind] / np.where(root > 0, root, 1)
            z = (columns.take(kind.ravel(), axis=1).T @ whiten.T).reshape(*rows.shape, len(columns))
            try:
                shares[group] = _leave_out(z * root[..., None], residual)
            except FullLeverage as error:
                raise FullLeverage(group[error.cluster], error.direction @ whiten) from None
    return whiten.T @ shares.T


def _leave_out(z: Floats, residual: Floats) -> Floats:
    """(I - Z'Z)^-1 Z'r for each cluster, through whichever of Z'Z and ZZ' is smaller."""
    across, is_short = z.transpose(0, 2, 1), z.shape[1] < z.shape[2]
    hat = z @ across if is_short else across @ z
    rest = np.eye(hat.shape[1]) - hat
    # The trace bounds the leverage, so few clusters need a closer look.
    for suspect in np.flatnonzero(np.einsum("cpp->c", hat) > 1 - _FULL_LEVERAGE):
        try:
            np.linalg.cholesky(rest[suspect] - _FULL_LEVERAGE * np.eye(hat.shape[1]))
        except np.linalg.LinAlgError:
            raise FullLeverage(int(suspect), np.linalg.svd(z[suspect], False)[2][0]) from None
    if is_short:
        return (across @ np.linalg.solve(rest, residual[..., None]))[..., 0]
    return np.linalg.solve(rest, across @ residual[..., None])[..., 0]


class RowClusters(NamedTuple):
    cluster: Ints
    clusters: int


class HazardInfluence:
    """`in_params` is the derivative of the jumps in the coefficients, with a row for each."""

    def __init__(
        self, model: Cox, fit: RegressionFit, weights: Floats, clusters: RowClusters
    ) -> None:
        from scipy.sparse import csr_matrix

        (pooled,) = model.pool(weights[None], np.ones((1, len(weights))))
        sets, per_row = model.risk_sets(fit.params[0], pooled), model.patterns.per_row
        self.in_params, self._per_risk = -sets.means(sets.bend), sets.bend[0]

        weights = weights / model.event_weight(weights[None])[0]
        risk, size = weights * per_row(sets.risk), len(model.times)
        entry, leave = per_row(model.entry), per_row(model.leave)
        dead = np.flatnonzero(np.isin(model.patterns.index, model.dead))
        time = leave[dead] - 1
        # A death raises its own time's jump; being at risk lowers every jump along the way.
        own = weights[dead] * sets.jump[0][time] / pooled.terms.dying[time]
        own += risk[dead] * sets.bend[1][time]
        cluster, count = clusters
        self._deaths = csr_matrix((own, (cluster[dead], time)), shape=(count, size))
        places = np.tile(cluster, 2), np.concatenate([entry, leave])
        self._at_risk = csr_matrix((np.concatenate([risk, -risk]), places), shape=(count, size + 1))
        self._at_risk.eliminate_zeros()

    def __len__(self) -> int:
        return len(self._per_risk)

    def influence(self, slopes: Floats) -> Floats:
        """Each cluster's share of some statistics, with the coefficients held where they are.

        `slopes` has a column for each statistic, with its derivative in each jump.
        """
        running = np.zeros((len(slopes) + 1, slopes.shape[1]))
        np.cumsum(slopes * self._per_risk[:, None], axis=0, out=running[1:])
        return np.asarray(self._deaths @ slopes + self._at_risk @ running)
