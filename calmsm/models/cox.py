"""The weighted Cox model for (start, stop] rows, with strata and Efron's ties.

Rows that are alike are pooled, and a fit is O(rows log rows).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from calmsm.arrays import Bools, Floats, Ints
from calmsm.models.columns import Gram
from calmsm.models.newton import DRIFT, Settings, minimise
from calmsm.models.patterns import CovariatePatterns
from calmsm.models.regression import RegressionFit

_ABSORBED = 1e-9


@dataclass(frozen=True, eq=False)
class EfronTerms:
    """Efron's method gives each of a time's d deaths a *term*, with a share of 0 to 1 - 1/d.

    The term's risk set lacks that share of the dying, and its weight is their mean weight.
    """

    time: Ints
    share: Floats
    weight: Floats
    # By event time: the weight of all who die.
    dying: Floats

    @classmethod
    def of(cls, deaths: Ints, dying: Floats) -> "EfronTerms":
        time = np.repeat(np.arange(len(deaths)), deaths)
        size = deaths[time]
        share = (np.arange(len(time)) - (np.cumsum(deaths) - deaths)[time]) / size
        return cls(time, share, dying[time] / size, dying)

    def totals(self, values: Floats, powers: int) -> list[Floats]:
        """By event time, the sums of values, of values * share, of values * share**2, ..."""
        sums = [np.bincount(self.time, values, len(self.dying))]
        for _ in range(powers):
            values = values * self.share
            sums.append(np.bincount(self.time, values, len(self.dying)))
        return sums


class RiskSets:
    """By event time, so that a term costs the same however many columns there are.

    `at_risk` and `dying` sum the weighted relative risks times each column. With s a term's
    share and S its sum of weighted risks, `jump[m]` sums weight * s**m / S over a time's terms,
    and `bend[m]` sums weight * s**m / S**2. So `jump[0]` is the baseline hazard's jump.
    """

    def __init__(self, risk: Floats, at_risk: Floats, dying: Floats, terms: EfronTerms) -> None:
        size = at_risk[0][terms.time] - terms.share * dying[0][terms.time]
        hazard = terms.weight / size
        self.risk, self.at_risk, self.dying = risk, at_risk[1:], dying[1:]
        self.log_sizes = float(terms.weight @ np.log(size))
        self.jump, self.bend = terms.totals(hazard, 1), terms.totals(hazard / size, 2)

    def means(self, sums: list[Floats]) -> Floats:
        """By event time, the terms' sums of columns, weighted as in `jump` or `bend`."""
        return self.at_risk * sums[0] - self.dying * sums[1]


def total_by(values: Floats, group: Ints, groups: int) -> Floats:
    """As arrays.sum_by, without its checks, which cost more than the sums of a pooled fit."""
    return np.array([np.bincount(group, row, groups) for row in values])


class CoxWeights(NamedTuple):
    """One replicate: the weight of each kind of row, scaled so that the deaths' sum to 1."""

    weights: Floats
    terms: EfronTerms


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
        self.patterns = CovariatePatterns([entry * 1.0, leave * 1.0, event, shift, columns], case)
        examples = self.patterns.examples
        self.entry, self.leave, self.offset = entry[examples], leave[examples], shift[examples]
        self._moments = np.vstack([np.ones(len(self.entry)), columns[:, examples]])
        self.columns = self._moments[1:]
        self.dead = np.flatnonzero(event[examples] == 1)
        self.death_time = self.leave[self.dead] - 1
        self._deaths = case[event == 1], leave[event == 1] - 1
        self._gram = Gram(self.columns)

    @np.errstate(all="ignore")
    def pool(self, case_weights: Floats, case_copies: Floats) -> list[CoxWeights]:
        (case, time), size, pooled = self._deaths, len(self.times), []
        for weights, copies in zip(self.patterns.pool(case_weights), case_copies):
            weights = weights / weights[self.dead].sum()
            deaths = np.rint(np.bincount(time, copies[case], size)).astype(np.intp)
            dying = np.bincount(self.death_time, weights[self.dead], size)
            pooled.append(CoxWeights(weights, EfronTerms.of(deaths, dying)))
        return pooled

    def risk_sets(self, params: Floats, pooled: CoxWeights) -> RiskSets:
        risk, size = np.exp(params @ self.columns + self.offset), len(self.times)
        moments = self._moments * (pooled.weights * risk)
        change = total_by(moments, self.leave, size + 1) - total_by(moments, self.entry, size + 1)
        at_risk = change[:, :0:-1].cumsum(axis=1)[:, ::-1]
        dying = total_by(moments.take(self.dead, axis=1), self.death_time, size)
        return RiskSets(risk, at_risk, dying, pooled.terms)

    def _exposure(self, steps: Floats, spared: Floats) -> Floats:
        """For each row, the sum of `steps` while it is at risk, less `spared` at its death."""
        running = np.zeros(len(steps) + 1)
        steps.cumsum(out=running[1:])
        exposure = running[self.leave] - running[self.entry]
        exposure[self.dead] -= spared[self.death_time]
        return exposure

    def _information(self, sets: RiskSets, weights: Floats) -> Floats:
        expected = weights * sets.risk * self._exposure(*sets.jump)
        squares = sets.means(sets.bend) @ sets.at_risk.T - sets.means(sets.bend[1:]) @ sets.dying.T
        return self._gram(expected[None])[0] - squares

    def solve(self, pooled: list[CoxWeights], start: Floats | None = None) -> RegressionFit:
        size = len(self.columns)
        observed = [self.columns[:, self.dead] @ each.weights[self.dead] for each in pooled]

        def objective(params: Floats, members: Ints, fresh: Bools) -> tuple[Floats, Floats, Floats]:
            value, gradient, hessians = np.empty(len(params)), np.empty(params.shape), []
            for place, member in enumerate(members):
                sets = self.risk_sets(params[place], pooled[member])
                value[place] = sets.log_sizes - params[place] @ observed[member]
                gradient[place] = sets.means(sets.jump).sum(axis=1) - observed[member]
                if fresh[place]:
                    hessians.append(self._information(sets, pooled[member].weights))
            return value, gradient, np.reshape(hessians, (len(hessians), size, size))

        begin = np.zeros((len(pooled), size)) + (0 if start is None else start)
        # Running sums lose digits as a coefficient runs off, so flatness is judged sooner.
        found = minimise(objective, begin, Settings(tolerance=1e-10, ridge=1e-12))
        moves = np.abs(found.last_step @ self.columns) > DRIFT
        moves &= np.array([each.weights > 0 for each in pooled])
        separated = {
            int(member): moves[member]
            for member in np.flatnonzero(found.converged & moves.any(axis=1))
        }
        # A replicate without a death has nothing to converge to.
        converged = found.converged & np.array([len(each.terms.time) > 0 for each in pooled])
        return RegressionFit(found.params, converged, found.last_step, separated)

    @np.errstate(all="ignore")
    def at_solution(self, fit: RegressionFit, pooled: list[CoxWeights]) -> tuple[Floats, Floats]:
        """The information per unit of `event_weight`, and the baseline hazard's jumps.

        The jumps are at `times`, where the columns are 0 and the offset is `centre`.
        """
        informations, hazards = [], []
        for params, each in zip(fit.params, pooled):
            sets = self.risk_sets(params, each)
            informations.append(self._information(sets, each.weights))
            hazards.append(sets.jump[0])
        return np.array(informations), np.array(hazards)

    def fit(self, case_weights: Floats, case_copies: Floats) -> RegressionFit:
        return self.solve(self.pool(case_weights, case_copies))

    def at_fit(
        self, fit: RegressionFit, case_weights: Floats, case_copies: Floats
    ) -> tuple[Floats, Floats]:
        return self.at_solution(fit, self.pool(case_weights, case_copies))

    def absorbed(self) -> list[int]:
        """The columns that, within every risk set, earlier ones span with a constant."""
        ones = np.ones((1, int(self.patterns.case.max()) + 1))
        (pooled,) = self.pool(ones, ones)
        sets = self.risk_sets(np.zeros(len(self.columns)), pooled)
        left, found = self._information(sets, pooled.weights), []
        for column in range(len(left)):
            if left[column, column] < _ABSORBED:
                found.append(column)
            else:
                left -= np.outer(left[column], left[column]) / left[column, column]
        return found

    def event_weight(self, case_weights: Floats) -> Floats:
        return self.patterns.pool(case_weights)[:, self.dead].sum(axis=1)

    def score_residuals(
        self, fit: RegressionFit, case_weights: Floats, case_copies: Floats
    ) -> Floats:
        """Each given row's share of a single fit's score, per unit of its weight."""
        (pooled,) = self.pool(case_weights, case_copies)
        sets = self.risk_sets(fit.params[0], pooled)
        residuals = -self.columns * self._exposure(*sets.jump)
        for row, steps, spared in zip(residuals, sets.means(sets.bend), sets.means(sets.bend[1:])):
            row += self._exposure(steps, spared)
        residuals *= sets.risk
        dying = pooled.terms.dying
        centres = sets.means(sets.jump) / np.where(dying > 0, dying, 1)
        residuals[:, self.dead] += self.columns[:, self.dead] - centres[:, self.death_time]
        return self.patterns.per_row(residuals)
