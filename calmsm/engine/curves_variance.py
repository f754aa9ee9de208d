"""The covariance of curves, from their derivatives in each cluster's case weight.

A cluster's derivative is made of residual paths. A path jumps at the cluster's own events, and
drifts down at each step by a rate times the cluster's weight at risk. Between two of its entries
and exits (its knots) that weight is constant, so a sum over clusters of products of paths needs
only the knots and one pass over the steps, and no matrix of clusters by times.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from calmsm.arrays import Bools, Floats, Ints
from calmsm.engine.curves import Curve, accumulated, covering, reciprocal, running_within


class _Residual(NamedTuple):
    """The jump at each row's exit, and the drift up to each place, for a unit of weight."""

    jump: Floats
    drift: Floats


def _of_survival(curve: Curve, scale: Floats | float = 1.0) -> _Residual:
    """The derivative of minus the log of survival, with each step's part times `scale`."""
    per_event = scale * reciprocal(curve.survivors)
    jump = np.append(0, per_event)[curve.group.exit] * (curve.group.status > 0)
    return _Residual(jump, accumulated(per_event * curve.hazards.sum(axis=0)))


def _of_cause(curve: Curve, cause: int) -> _Residual:
    """A risk's derivative is this, less the risk times `_of_survival`."""
    group = curve.group
    own = curve.survival[:-1] * reciprocal(curve.at_risk)
    any_cause = curve.risks[cause, 1:] * reciprocal(curve.survivors)
    jump = np.append(0, own)[group.exit] * (group.status == cause + 1)
    jump += np.append(0, any_cause)[group.exit] * (group.status > 0)
    drift = own * curve.hazards[cause] + any_cause * curve.hazards.sum(axis=0)
    return _Residual(jump, accumulated(drift))


class _Path(NamedTuple):
    """After each knot, a path is `level - weight * drift[place]`. It has jumped there by `jump`."""

    level: Floats
    weight: Floats
    jump: Floats
    drift: Floats


class _Side(NamedTuple):
    """Some rows of a curve, their knots, and the curve's own place at each shared place."""

    curve: Curve
    rows: Bools
    entry: Ints
    exit: Ints
    places: Ints


class _Knots:
    """The knots of the clusters that are in all of the curves, by cluster and then by place."""

    def __init__(self, curves: list[Curve], cluster: Ints) -> None:
        groups = [curve.group for curve in curves]
        self.times = np.unique(np.concatenate([group.times for group in groups]))
        is_shared = np.ones(cluster.max() + 1, dtype=bool)
        for group in groups:
            is_shared &= np.bincount(cluster[group.rows], minlength=len(is_shared)) > 0
        used = [is_shared[cluster[group.rows]] & (group.entry < group.exit) for group in groups]
        width = len(self.times) + 1
        keys = []
        for group, rows in zip(groups, used):
            shared = np.append(0, self.times.searchsorted(group.times, "right"))
            first = cluster[group.rows[rows]].astype(np.int64) * width
            keys += [first + shared[group.entry[rows]], first + shared[group.exit[rows]]]
        distinct, knot = np.unique(np.concatenate(keys), return_inverse=True)
        owner, self.place = np.divmod(distinct, width)
        is_first = np.diff(owner, prepend=-1) != 0
        self._opening = np.maximum.accumulate(np.where(is_first, np.arange(len(owner)), 0))
        self._until = np.where(np.roll(is_first, -1), self.place, np.roll(self.place, -1))
        knots = np.split(knot, np.cumsum([len(each) for each in keys])[:-1])
        self.sides = [
            _Side(curve, rows, entry, exit, np.append(0, curve.group.places(self.times)))
            for curve, rows, entry, exit in zip(curves, used, knots[::2], knots[1::2])
        ]

    @cached_property
    def _changes(self) -> list[Floats]:
        """For each side, how the weight at risk changes at each knot."""
        size = len(self.place)
        weights = [side.curve.weights[side.rows] for side in self.sides]
        return [
            np.bincount(side.entry, own, size) - np.bincount(side.exit, own, size)
            for side, own in zip(self.sides, weights)
        ]

    def path(self, number: int, residual: _Residual) -> _Path:
        """The residual path of every cluster in the side with this `number`."""
        side = self.sides[number]
        change = self._changes[number]
        jump = np.bincount(side.exit, (side.curve.weights * residual.jump)[side.rows], len(change))
        drift = residual.drift[side.places]
        level = running_within(jump + change * drift[self.place], self._opening)
        return _Path(level, running_within(change, self._opening), jump, drift)

    def products(self, one: _Path, other: _Path) -> Floats:
        """The sum over clusters of the product of two paths, at each place.

        It is built from its changes, as expanding the product outright would lose twice as many
        digits where weights grow over time.
        """
        weights = self._total(one.weight * other.weight)
        steps = np.diff(one.drift) * np.diff(other.drift) * weights
        for this, that in ((one, other), (other, one)):
            exposed = self._total(this.weight * that.level) - that.drift[:-1] * weights
            steps -= np.diff(this.drift) * exposed
            midway = that.level - that.weight * that.drift[self.place] - that.jump / 2
            steps += np.bincount(self.place, this.jump * midway, len(self.times) + 1)[1:]
        return accumulated(steps)

    def _total(self, values: Floats) -> Floats:
        """At each place, the sum over clusters of the value at the cluster's latest knot."""
        return covering(values, self.place, self._until, len(self.times))


class Covariance(NamedTuple):
    """A row for each cause, and a column for each place among `times`."""

    times: Floats
    values: Floats

    def at(self, times: Floats) -> Floats:
        return self.values[:, self.times.searchsorted(times, "right")]


def risk_covariance(one: Curve, other: Curve, cluster: Ints) -> Covariance:
    """Of two curves' risks at the same time; of a curve with itself, its variance."""
    knots = _Knots([one] if one is other else [one, other], cluster)
    values = np.zeros((one.group.causes, len(knots.times) + 1))
    terms = zip(*(_terms(knots, number) for number in range(len(knots.sides))))
    for row, sides in zip(values, terms):
        for scale, path in sides[0]:
            for other_scale, other_path in sides[-1]:
                row += scale * other_scale * knots.products(path, other_path)
    return Covariance(knots.times, values)


def _terms(knots: _Knots, number: int) -> Iterator[list[tuple[Floats, _Path]]]:
    """For each cause, the paths that make up its risk's derivative, and their multipliers."""
    curve, *_, places = knots.sides[number]
    survival = knots.path(number, _of_survival(curve))
    if curve.group.causes == 1:
        yield [(curve.survival[places], survival)]
        return
    for cause, risk in enumerate(curve.risks):
        own = knots.path(number, _of_cause(curve, cause))
        yield [(np.ones(len(places)), own), (-risk[places], survival)]


def restricted_mean_gradient(curve: Curve, horizon: float, cluster: Ints) -> Floats:
    """The derivative of the restricted mean in each cluster's case weight."""
    group = curve.group
    spans = np.diff(np.minimum(group.times, horizon), append=horizon)
    area_beyond = np.cumsum((curve.survival[1:] * spans)[::-1])[::-1]
    jump, drift = _of_survival(curve, area_beyond)
    by_row = curve.weights * (drift[group.exit] - drift[group.entry] - jump)
    return np.bincount(cluster[group.rows], by_row, cluster.max() + 1)
