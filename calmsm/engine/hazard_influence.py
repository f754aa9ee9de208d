"""How a Cox model's baseline hazard moves with its coefficients, and with each cluster."""

from typing import NamedTuple

import numpy as np

from calmsm.arrays import Floats, Ints
from calmsm.models.cox import Cox
from calmsm.models.regression import RegressionFit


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

    def shares(self, slopes: Floats) -> Floats:
        """Each cluster's share of some statistics, with the coefficients held where they are.

        `slopes` has a column for each statistic, with its derivative in each jump.
        """
        running = np.zeros((len(slopes) + 1, slopes.shape[1]))
        np.cumsum(slopes * self._per_risk[:, None], axis=0, out=running[1:])
        return np.asarray(self._deaths @ slopes + self._at_risk @ running)
