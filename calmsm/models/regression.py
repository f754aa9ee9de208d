"""Maximum likelihood for any likelihood with linear predictors, for a batch of case weights."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from calmsm.arrays import Bools, Floats, Ints, consecutive, sum_by
from calmsm.models.columns import Gram, Grouped, row_blocks
from calmsm.models.families import Binomial
from calmsm.models.likelihood import Derivatives, Likelihood
from calmsm.models.newton import DRIFT, Evaluated, Minimum, Settings, minimise
from calmsm.models.patterns import CovariatePatterns

_PILOT_ROWS = 10_000


@dataclass(frozen=True, eq=False)
class RegressionFit(Minimum):
    """Its coefficients are those of the orthonormal columns."""

    # For the replicates that show separation: the patterns whose fit runs off to infinity.
    separated: dict[int, Bools]
    # Per visit with a term of its own: -1 or 1 where every response is 0 or 1, else 0.
    unanimous: Floats | None = None


class Regression:
    """Works on covariate patterns. `columns` has a (columns, rows) block for each linear predictor.

    `visit` lets a binary model recognise a visit at which every response is the same. Its
    fitted probability is then set at the limit, which Newton's method would only crawl towards.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        response: Floats,
        columns: Sequence[Any],
        case: Ints,
        offset: Floats | None = None,
        visit: Ints | None = None,
    ) -> None:
        self.likelihood = likelihood
        # Linear predictors may share one block of columns.
        distinct = {id(block): block for block in columns}
        arrays = [response]
        for block in distinct.values():
            arrays += [block.dense, block.group] if isinstance(block, Grouped) else [block]
        self.patterns = CovariatePatterns(arrays if offset is None else [*arrays, offset], case)
        examples = self.patterns.examples
        self.response = response[examples]
        if isinstance(likelihood, Binomial) and ((self.response == 0) | (self.response == 1)).all():
            self.response = self.response.astype(np.int8)
        self.offset = None if offset is None else offset[examples]
        pooled = {key: block[:, examples] for key, block in distinct.items()}
        self.columns = [pooled[id(block)] for block in columns]
        self.slices = consecutive(map(len, columns))

        fitted = case >= 0
        self.units = np.repeat(likelihood.units(response[fitted]), [len(c) for c in columns])
        constants = likelihood.start(response[fitted])
        if offset is not None:
            constants[0] -= float(offset.mean())
        means = [block @ (fitted / max(fitted.sum(), 1)) for block in columns]
        self.start = np.concatenate([m * c for m, c in zip(means, constants)]) / self.units
        self._grams: dict[tuple[int, int], Gram] = {}
        self.own_visits: Ints = np.zeros(0, dtype=np.intp)
        self.visit: Ints | None = None
        if visit is not None and likelihood.certainty is not None:
            self._find_own_visits(columns[0], visit, fitted)

    def _find_own_visits(self, columns: Any, visit: Ints, fitted: Bools) -> None:
        """Number the visits whose indicator the columns span. All others share the next number."""
        if isinstance(columns, Grouped):
            self.own_visits = np.arange(len(columns.heights))
            self.visit = self.columns[0].group
            return
        group = np.where(fitted, visit, -1)
        visits = int(visit.max(initial=0)) + 1
        sizes = np.bincount(visit[fitted], minlength=visits)
        # The columns are orthonormal, so this is the length of each indicator's projection.
        spanned = (sum_by(columns, group, visits) ** 2).sum(axis=0) / max(sizes.sum(), 1)
        self.own_visits = np.flatnonzero((sizes > 0) & (spanned > sizes * (1 - 1e-9)))
        if len(self.own_visits):
            number = np.full(visits, len(self.own_visits))
            number[self.own_visits] = np.arange(len(self.own_visits))
            self.visit = number[visit][self.patterns.examples]

    def predictors(self, params: Floats, rows: slice | Ints = slice(None)) -> list[Floats]:
        """Each linear predictor, as (replicates, patterns)."""
        scaled = params * self.units
        etas = [scaled[:, at] @ block[:, rows] for at, block in zip(self.slices, self.columns)]
        if self.offset is not None:
            etas[0] += self.offset[rows]
        return etas

    @np.errstate(all="ignore")
    def fitted(
        self, fit: RegressionFit, response: Floats | None = None, rows: slice | Ints = slice(None)
    ) -> Derivatives:
        """The likelihood at the fit on each pattern, of its own response or of another."""
        etas = self.predictors(fit.params, rows)
        if fit.unanimous is not None and fit.unanimous.any():
            assert self.likelihood.certainty is not None and self.visit is not None
            sign = np.pad(fit.unanimous, ((0, 0), (0, 1))).take(self.visit[rows], axis=1)
            etas[0][sign < 0], etas[0][sign > 0] = self.likelihood.certainty
        own = self.response if response is None else np.broadcast_to(response, self.response.shape)
        return self.likelihood.evaluate(own[rows], etas)

    def log_density(self, fit: RegressionFit, response: Floats | None = None) -> Floats:
        """That of `fitted`, without its temporaries at full length."""
        logs = np.empty((len(fit.params), len(self.response)))
        for rows in row_blocks(len(self.response), len(logs)):
            logs[:, rows] = self.fitted(fit, response, rows).log_density
        return logs

    def information(
        self, curvature: dict[tuple[int, int], Floats], rows: slice, total: Floats | None = None
    ) -> Floats:
        """The sum over rows of weighted curvatures times products of columns, added to `total`."""
        for (m, k), weights in curvature.items():
            if total is None:
                total = np.zeros((len(weights), len(self.units), len(self.units)))
            if isinstance(self.columns[m], Grouped):
                self.columns[m][:, rows].add_gram(weights, total)
                continue
            if (m, k) not in self._grams:
                self._grams[m, k] = Gram(self.columns[m], self.columns[k])
            block = self._grams[m, k](weights, rows)
            total[:, self.slices[m], self.slices[k]] += block
            if m != k:
                total[:, self.slices[k], self.slices[m]] += block.transpose(0, 2, 1)
        assert total is not None
        return total

    def _objective(self, params: Floats, weights: Floats, fresh: Bools, stride: int) -> Evaluated:
        """Minus the mean log likelihood, on every `stride`-th pattern. Hessians only if `fresh`."""
        value = np.zeros(len(params))
        gradient = np.zeros(params.shape)
        hessian = np.zeros((int(fresh.sum()), len(self.units), len(self.units)))
        chosen = slice(None) if fresh.all() else fresh
        # Replicates all start from the same point, which then needs evaluating only once.
        points = params[:1] if fresh.all() and (params == params[0]).all() else params
        width = sum(len(getattr(block, "dense", block)) for block in self.columns)
        blocks = row_blocks(len(self.response), max(len(params), min(width // 2, 8)))
        for rows in blocks if stride == 1 else [slice(None, None, stride)]:
            weight = weights[:, rows]
            at = self.likelihood.evaluate(self.response[rows], self.predictors(points, rows))
            part = np.einsum("br,br->b", weight, at.log_density)
            if not np.isfinite(part).all():
                at = _without(at, weight == 0)
                part = np.einsum("br,br->b", weight, at.log_density)
            value -= part
            for place, block, score in zip(self.slices, self.columns, at.score):
                gradient[:, place] -= (block[:, rows] @ (weight * score).T).T
            if len(hessian):
                weighted = {pair: weight[chosen] * c[chosen] for pair, c in at.curvature.items()}
                self.information(weighted, rows, hessian)
        if (self.units != 1).any():
            hessian *= np.outer(self.units, self.units)
        return value, gradient * self.units, hessian

    def _drop_unanimous(self, weights: Floats) -> Floats | None:
        """In place, take the weight off visits whose responses all agree, and give their signs."""
        if self.visit is None:
            return None
        cell = 2 * self.visit + (self.response == 1)
        sums = sum_by(weights, cell, 2 * len(self.own_visits) + 2)[:, :-2]
        unanimous = (sums[:, 0::2] == 0) * 1.0 - (sums[:, 1::2] == 0)
        if unanimous.any():
            weights *= (np.pad(unanimous, ((0, 0), (0, 1))) == 0).take(self.visit, axis=1)
        return unanimous

    def fit(self, case_weights: Floats, start: Floats | None = None) -> RegressionFit:
        """`case_weights` is (replicates, cases). Separation is reported, and is no error here."""
        weights = self.patterns.pool(case_weights)
        unanimous = self._drop_unanimous(weights)
        total = weights.sum(axis=1, keepdims=True)
        weights *= 1 / np.where(total == 0, 1, total)

        def search(begin: Floats, stride: int, settings: Settings) -> Minimum:
            def objective(at: Floats, active: Ints, fresh: Bools) -> Evaluated:
                own = weights if len(active) == len(weights) else weights[active]
                return self._objective(at, own, fresh, stride)

            return minimise(objective, begin, settings)

        settings = Settings(convex=self.likelihood.concave)
        found = None
        begin = np.tile(self.start if start is None else start, (len(weights), 1))
        if start is None and (stride := len(self.response) // _PILOT_ROWS) > 8:
            # A pilot fit on a sample of the rows saves about half of the passes over all of them.
            pilot = search(begin, stride, replace(settings, iterations=8, tolerance=1e-9))
            if pilot.converged.all():
                found = search(pilot.params, 1, settings)
        if found is None or not found.converged.all():
            found = search(begin, 1, settings)
        separated = {}
        for replicate in np.flatnonzero(found.converged & found.unsettled):
            step = found.last_step[replicate]
            moves = [np.abs(step[at] @ block) for at, block in zip(self.slices, self.columns)]
            if (drifting := (np.max(moves, axis=0) > DRIFT) & (weights[replicate] > 0)).any():
                separated[int(replicate)] = drifting
        return RegressionFit(found.params, found.converged, found.last_step, separated, unanimous)

    def directions_to_infinity(self, fit: RegressionFit) -> list[Floats]:
        """Those along which a single fit's likelihood has its supremum at infinity."""
        directions = [fit.last_step[0] * self.units] if 0 in fit.separated else []
        if fit.unanimous is not None:
            sizes = np.bincount(self.patterns.index, self.patterns.case >= 0)
            for visit in np.flatnonzero(fit.unanimous[0]):
                if isinstance(columns := self.columns[0], Grouped):
                    indicator = (np.arange(len(columns)) == len(columns.dense) + visit) * 1.0
                else:
                    indicator = columns @ (sizes * (self.visit == visit))
                directions.append(indicator * fit.unanimous[0, visit])
        return directions

    def covariance(self, fit: RegressionFit, case_weights: Floats) -> Floats:
        """The inverse observed information of a single fit, for `params * units`."""
        weights = self.patterns.pool(case_weights)
        curvature = _without(self.fitted(fit), weights == 0).curvature
        curvature = {pair: weights * values for pair, values in curvature.items()}
        scale = np.outer(self.units, self.units)
        information = self.information(curvature, slice(None))[0] * scale
        return np.linalg.pinv(information, 1e-11, hermitian=True) * scale

    def pull_back(self, fit: RegressionFit, case_weights: Floats, per_eta: list[Floats]) -> Floats:
        """From derivatives in each pattern's predictors to derivatives in the case weights."""
        gradient = np.hstack([(block @ each.T).T for each, block in zip(per_eta, self.columns)])
        direction = gradient @ self.covariance(fit, case_weights)
        scores = self.fitted(fit).score
        moves = [direction[:, at] @ block for at, block in zip(self.slices, self.columns)]
        per_pattern = np.sum([move * score for move, score in zip(moves, scores)], axis=0)
        return self.patterns.pull_back(per_pattern, case_weights.shape[1])


def _without(at: Derivatives, absent: Bools) -> Derivatives:
    """Rows without weight may lie outside the model's domain."""
    return Derivatives(
        np.where(absent, 0, at.log_density),
        [np.where(absent, 0, score) for score in at.score],
        {pair: np.where(absent, 0, curvature) for pair, curvature in at.curvature.items()},
    )
