"""Weighted Kaplan-Meier and Aalen-Johansen curves, by sums that leave no rounding behind.

A curve steps at each of its group's event times. Place p on it is its value after p steps.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from calmsm.arrays import Floats, Ints
from calmsm.engine.failure import Failure, Failures

_EMPTY_GROUP = Failure("a group has no patients")


@dataclass(frozen=True, eq=False)
class Group:
    """The `rows` of one curve. `status` is 0 for no event, or one of the `causes`, from 1.

    A row is at risk from place `entry`, and has left by place `exit`.
    """

    rows: Ints
    status: Ints
    causes: int
    times: Floats
    entry: Ints
    exit: Ints

    @classmethod
    def of(cls, rows: Ints, start: Floats, stop: Floats, status: Ints, causes: int) -> "Group":
        """From (start, stop] rows."""
        times = np.unique(stop[status > 0])
        entry, exit = (times.searchsorted(edge, "right") for edge in (start, stop))
        return cls(rows, status, causes, times, entry, exit)

    def places(self, times: Floats) -> Ints:
        """How many steps the curve has taken by each time."""
        return self.times.searchsorted(times, "right")

    def estimate(self, weights: Floats) -> "Curve":
        """From the weights of all the groups' rows."""
        own = weights[self.rows]
        own = own / own.max()
        size = len(self.times)
        ends = self.status > 0
        cell = (self.status[ends] - 1) * size + self.exit[ends] - 1
        events = np.bincount(cell, own[ends], self.causes * size).reshape(self.causes, size)
        return Curve(self, own, events, covering(own, self.entry, self.exit - ends, size))


@dataclass(frozen=True, eq=False)
class Curve:
    """At each step, the weight of the `events` of each cause, and of the `survivors`."""

    group: Group
    weights: Floats
    events: Floats
    survivors: Floats

    @cached_property
    def at_risk(self) -> Floats:
        return self.survivors + self.events.sum(axis=0)

    @cached_property
    def hazards(self) -> Floats:
        """As (causes, steps)."""
        return self.events * reciprocal(self.at_risk)

    @cached_property
    def survival(self) -> Floats:
        """The probability of no event of any cause, at each place."""
        surviving = np.ones(len(self.survivors) + 1)
        np.divide(self.survivors, self.at_risk, out=surviving[1:], where=self.at_risk > 0)
        return np.cumprod(surviving)

    @cached_property
    def risks(self) -> Floats:
        """The cumulative incidence of each cause, at each place."""
        if self.group.causes == 1:
            return 1 - self.survival[None]
        return np.minimum(accumulated(self.survival[:-1] * self.hazards), 1)

    @cached_property
    def early_time(self) -> Floats:
        """At each place, the mean time to an event, counting 0 for those who have had none.

        The restricted mean to a horizon is this plus the horizon times the survival.
        """
        return accumulated(-np.diff(self.survival) * self.group.times)

    def restricted_mean(self, horizon: float) -> float:
        """The area under the survival curve up to `horizon`."""
        place = self.group.places(np.array(horizon))
        return float(self.early_time[place] + horizon * self.survival[place])


@dataclass(frozen=True, eq=False)
class CurveReplicates:
    """Keeps, at some `places` of each group's curve, the risks and then `early_time`."""

    groups: list[Group]
    places: list[Ints]

    def replicate(self, weights: Floats, counts: Floats) -> tuple[tuple[Floats, ...], Failures]:
        """For each group, an array of (replicates, causes + 1, places)."""
        kept = []
        failures = {}
        for group, places in zip(self.groups, self.places):
            values = np.zeros((len(weights), group.causes + 1, len(places)))
            for replicate, row in enumerate(weights):
                if row[group.rows].any():
                    curve = group.estimate(row)
                    values[replicate] = *curve.risks[:, places], curve.early_time[places]
                else:
                    failures[replicate] = _EMPTY_GROUP
            kept.append(values)
        return tuple(kept), failures


def reciprocal(values: Floats) -> Floats:
    """With 0 for 0: nothing happens at a step where nobody is left."""
    return np.divide(1, values, out=np.zeros(values.shape), where=values > 0)


def _exact_parts(values: Floats) -> Iterator[Floats]:
    """Two vectors that add up to `values`, each rounded so that all its partial sums are exact."""
    for _ in range(2):
        pivot = np.ldexp(1.0, np.frexp(np.abs(values).sum())[1] + 2)
        part = (values + pivot) - pivot
        yield part
        values = values - part


def covering(values: Floats, first: Ints, past: Ints, size: int) -> Floats:
    """At each place j below `size`, the sum of the values with `first <= j < past`."""
    total = np.zeros(size + 1)
    for part in _exact_parts(values):
        total += np.cumsum(np.bincount(first, part, size + 1) - np.bincount(past, part, size + 1))
    return total[:-1]


def running_within(values: Floats, opening: Ints) -> Floats:
    """At each place j, the sum of the values from `opening[j]` through j."""
    total = np.zeros(len(values))
    for part in _exact_parts(values):
        through = np.cumsum(part)
        total += through - (through - part)[opening]
    return total


def accumulated(steps: Floats) -> Floats:
    """The sums of the first 0, 1, 2, ... steps, along the last axis."""
    return np.concatenate([np.zeros((*steps.shape[:-1], 1)), np.cumsum(steps, axis=-1)], axis=-1)
