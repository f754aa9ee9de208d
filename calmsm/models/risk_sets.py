"""Sums over a Cox model's risk sets, as running sums over the sorted event times."""

from dataclasses import dataclass

import numpy as np

from calmsm.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Terms:
    """Efron's method gives each of a time's d deaths a *term*, with a share of 0 to 1 - 1/d.

    The term's risk set lacks that share of the dying, and its weight is their mean weight.
    """

    time: Ints
    share: Floats
    weight: Floats
    # By event time: the weight of all who die.
    dying: Floats

    @classmethod
    def of(cls, deaths: Ints, dying: Floats) -> "Terms":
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

    def __init__(self, risk: Floats, at_risk: Floats, dying: Floats, terms: Terms) -> None:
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
