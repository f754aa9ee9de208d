"""The numbers of a Table 1, one covariate at a time. Each result has a value for each visit."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from calmsm.arrays import Floats, Ints

_ROUNDING = 1e-12


class GroupBalance(NamedTuple):
    """`means` are visits by groups; `imbalance` is a standardised difference or a correlation."""

    means: Floats
    imbalance: Floats


@dataclass(frozen=True, eq=False)
class Cells:
    """Each row's visit and group, counted from 0."""

    visit: Ints
    visits: int
    group: Ints
    groups: int

    def sums(self, values: Floats) -> Floats:
        """Visits by groups."""
        cell = self.visit * self.groups + self.group
        return np.bincount(cell, values, self.visits * self.groups).reshape(self.visits, -1)

    def means(self, values: Floats, weights: Floats) -> Floats:
        return self.sums(values * weights) / self.sums(weights)

    def centred(self, values: Floats, weights: Floats) -> Floats:
        """About each cell's mean, with what is only rounding set to 0."""
        gaps = values - self.means(values, weights)[self.visit, self.group]
        return np.where((weights == 0) | (np.abs(gaps) <= _ROUNDING * np.abs(values)), 0, gaps)


@np.errstate(all="ignore")
def compare_groups(
    values: Floats, cells: Cells, survey: Floats, weights: Floats
) -> tuple[GroupBalance, GroupBalance]:
    """Without `weights` and with them, over one divisor, so that only the means move."""
    spread = _pooled_spread(values, cells, survey)

    def compare(means: Floats) -> GroupBalance:
        gap = means[:, 1] - means[:, 0]
        if cells.groups > 2:
            gap = np.fmax.reduce(means, axis=1) - np.fmin.reduce(means, axis=1)
        is_level = np.abs(gap) <= _ROUNDING * np.fmax.reduce(np.abs(means), axis=1)
        has_two = (~np.isnan(means)).sum(axis=1) > 1
        return GroupBalance(means, np.where(has_two, np.where(is_level, 0, gap / spread), np.nan))

    return compare(cells.means(values, survey)), compare(cells.means(values, survey * weights))


def _pooled_spread(values: Floats, cells: Cells, survey: Floats) -> Floats:
    """The root of the groups' mean variance."""
    variances = group_variances(values, cells, survey)
    return np.sqrt(np.nansum(variances, axis=1) / (~np.isnan(variances)).sum(axis=1))


@np.errstate(all="ignore")
def group_variances(values: Floats, cells: Cells, weights: Floats) -> Floats:
    """Visits by groups; p(1 - p) for an indicator."""
    total = cells.sums(weights)
    variances = cells.sums(weights * cells.centred(values, weights) ** 2) / total
    if not ((values == 0) | (values == 1) | np.isnan(values)).all():
        # With equal weights this is n / (n - 1). A group of one has no variance to give.
        correction = 1 - cells.sums(weights**2) / total**2
        variances /= np.where(correction > _ROUNDING, correction, np.nan)
    return variances


@np.errstate(all="ignore")
def correlate(
    values: Floats, dose: Floats, cells: Cells, survey: Floats, weights: Floats
) -> tuple[GroupBalance, GroupBalance]:
    """Pearson's correlation without `weights` and with them. `cells` has one group."""

    def compare(weight: Floats) -> GroupBalance:
        x = cells.centred(values, weight)
        a = cells.centred(dose, weight)
        xa, xx, aa = (cells.sums(weight * product)[:, 0] for product in (x * a, x * x, a * a))
        return GroupBalance(cells.means(values, weight), xa / np.sqrt(xx) / np.sqrt(aa))

    return compare(survey), compare(survey * weights)
