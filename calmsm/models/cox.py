"""The weighted Cox model for (start, stop] rows, with strata and Efron's ties.

Sums over risk sets are running sums over the sorted event times, so a fit is O(rows log rows).
"""

from dataclasses import dataclass

import numpy as np

from calmsm.arrays import Bools, Floats, Ints, sum_by
from calmsm.models.gram import Gram
from calmsm.models.newton import DRIFT, Settings, minimise
from calmsm.models.pooling import Pooling
from calmsm.models.regression import RegressionFit

_ABSORBED = 1e-9


@dataclass(frozen=True, eq=False)
class _RiskSets:
    """Efron's method gives each of a time's d deaths a *term*, with a share of 0 to 1 - 1/d."""

    risk: Floats
    time: Ints
    share: Floats
    weight: Floats
    hazard: Floats
    means: Floats
    log_likelihood: float


class Cox:
    """`copies` says how many patients a row stands for, since Efron's method counts deaths."""

    def __init__(
        self,
        start: Floats,
        stop: Floats,
        event: Floats,
        stratum: Ints,
        columns: Floats,
        case: Ints,
        offset: Floats | None = None,
    ) -> None:
        clock = np.unique(stop[event == 1])
        base = stratum * (len(clock) + 1)
        entry, leave = (base + np.searchsorted(clock, t, side="right") for t in (start, stop))
        keys = np.unique(leave[event == 1])
        # The event times, stratum by stratum. A row is at risk at those in [entry, leave).
        self.strata, self.times = keys // (len(clock) + 1), clock[keys % (len(clock) + 1) - 1]
        entry, leave = (np.searchsorted(keys, key, side="right") for key in (entry, leave))
        self.centre = 0.0 if offset is None else float(offset.mean())
        shift = np.zeros(len(stop)) if offset is None else offset - self.centre
        self.pooling = Pooling([entry * 1.0, leave * 1.0, event, shift, columns], case)
        examples = self.pooling.examples
        self.entry, self.leave, self.offset = entry[examples], leave[examples], shift[examples]
        self.columns = columns[:, examples]
        self.dead = np.flatnonzero(event[examples] == 1)
        self.death_time = self.leave[self.dead] - 1
        self._gram = Gram(self.columns)

    def _at_risk(self, values: Floats) -> Floats:
        size = len(self.times) + 1
        change = sum_by(values, self.leave, size) - sum_by(values, self.entry, size)
        return np.cumsum(change[:, :0:-1], axis=1)[:, ::-1]

    def _dying(self, values: Floats) -> Floats:
        return sum_by(values[:, self.dead], self.death_time, len(self.times))

    def _risk_sets(self, params: Floats, weights: Floats, copies: Floats) -> _RiskSets:
        eta = params @ self.columns + self.offset
        risk = np.exp(eta)
        moments = np.vstack([np.ones(len(risk)), self.columns]) * (weights * risk)
        deaths, dying_weight = self._dying(np.array([copies, weights]))
        deaths = np.rint(deaths).astype(np.intp)
        time = np.repeat(np.arange(len(deaths)), deaths)
        share = (np.arange(len(time)) - (np.cumsum(deaths) - deaths)[time]) / deaths[time]
        sums = self._at_risk(moments)[:, time] - share * self._dying(moments)[:, time]
        weight = dying_weight[time] / deaths[time]
        log_likelihood = weights[self.dead] @ eta[self.dead] - weight @ np.log(sums[0])
        means = sums[1:] / sums[0]
        return _RiskSets(risk, time, share, weight, weight / sums[0], means, float(log_likelihood))

    def _exposure(self, sets: _RiskSets, per_term: Floats) -> Floats:
        """For each row, the sum of hazard times `per_term` over the terms it is at risk in."""
        size = len(self.times)
        steps = sum_by(per_term * sets.hazard, sets.time, size)
        running = np.hstack([np.zeros((len(steps), 1)), np.cumsum(steps, axis=1)])
        exposure = running[:, self.leave] - running[:, self.entry]
        spared = sum_by(per_term * sets.hazard * sets.share, sets.time, size)
        exposure[:, self.dead] -= spared[:, self.death_time]
        return exposure

    def _information(self, sets: _RiskSets, weights: Floats) -> Floats:
        expected = weights * sets.risk * self._exposure(sets, np.ones((1, len(sets.time))))
        return self._gram(expected)[0] - (sets.means * sets.weight) @ sets.means.T

    def _objective(
        self, params: Floats, weights: Floats, copies: Floats
    ) -> tuple[float, Floats, Floats]:
        sets = self._risk_sets(params, weights, copies)
        gradient = sets.means @ sets.weight - self.columns[:, self.dead] @ weights[self.dead]
        return -sets.log_likelihood, gradient, self._information(sets, weights)

    def fit(
        self, case_weights: Floats, case_copies: Floats, start: Floats | None = None
    ) -> RegressionFit:
        weights, copies = self.pooling.pool(case_weights), self.pooling.pool(case_copies)
        with np.errstate(all="ignore"):
            weights = weights / weights[:, self.dead].sum(axis=1, keepdims=True)

        def objective(params: Floats, members: Ints, fresh: Bools) -> tuple[Floats, Floats, Floats]:
            parts = [self._objective(p, weights[m], copies[m]) for p, m in zip(params, members)]
            value, gradient, hessian = map(np.array, zip(*parts))
            return value, gradient, hessian[fresh]

        begin = np.zeros((len(weights), len(self.columns))) + (0 if start is None else start)
        # Running sums lose digits as a coefficient runs off, so flatness is judged sooner.
        found = minimise(objective, begin, Settings(tolerance=1e-10, ridge=1e-12))
        moves = (np.abs(found.last_step @ self.columns) > DRIFT) & (weights > 0)
        separated = {
            int(member): moves[member]
            for member in np.flatnonzero(found.converged & moves.any(axis=1))
        }
        return RegressionFit(found.params, found.converged, found.last_step, separated)

    def _pooled(self, fit: RegressionFit, case_weights: Floats, case_copies: Floats) -> zip:
        return zip(fit.params, self.pooling.pool(case_weights), self.pooling.pool(case_copies))

    def absorbed(self) -> list[int]:
        """The columns that, within every risk set, earlier ones span with a constant."""
        sizes = np.bincount(self.pooling.kind) * 1.0
        sets = self._risk_sets(np.zeros(len(self.columns)), sizes, sizes)
        left, found = self._information(sets, sizes) / sizes[self.dead].sum(), []
        for column in range(len(left)):
            if left[column, column] < _ABSORBED:
                found.append(column)
            else:
                left -= np.outer(left[column], left[column]) / left[column, column]
        return found

    def event_weight(self, case_weights: Floats) -> Floats:
        return self.pooling.pool(case_weights)[:, self.dead].sum(axis=1)

    @np.errstate(all="ignore")
    def at_fit(
        self, fit: RegressionFit, case_weights: Floats, case_copies: Floats
    ) -> tuple[Floats, Floats]:
        """The information per unit of `event_weight`, and the baseline hazard's jumps.

        The jumps are at `times`, where the columns are 0 and the offset is `centre`.
        """
        informations, hazards = [], []
        for params, weights, copies in self._pooled(fit, case_weights, case_copies):
            sets = self._risk_sets(params, weights, copies)
            informations.append(self._information(sets, weights) / weights[self.dead].sum())
            hazards.append(np.bincount(sets.time, sets.hazard, len(self.times)))
        return np.array(informations), np.array(hazards)

    def score_residuals(
        self, fit: RegressionFit, case_weights: Floats, case_copies: Floats
    ) -> Floats:
        """Each given row's share of a single fit's score, per unit of its weight."""
        sets = self._risk_sets(*next(self._pooled(fit, case_weights, case_copies)))
        exposure = self._exposure(sets, np.vstack([np.ones(len(sets.time)), sets.means]))
        residuals = sets.risk * (exposure[1:] - self.columns * exposure[0])
        deaths = np.maximum(np.bincount(sets.time, minlength=len(self.times)), 1)
        centres = sum_by(sets.means, sets.time, len(self.times)) / deaths
        residuals[:, self.dead] += self.columns[:, self.dead] - centres[:, self.death_time]
        return self.pooling.per_row(residuals)
