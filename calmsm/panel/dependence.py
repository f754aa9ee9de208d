"""Whether one column's values follow from another's."""

from itertools import combinations_with_replacement

import numpy as np
import pandas as pd

from calmsm.arrays import Bools, Floats, Ints
from calmsm.panel.table import Table
from calmsm.panel.variation import is_constant_within

# Fewer unusual values than this could agree with anything by chance.
FEWEST_WITNESSES = 5
_ENOUGH_ROWS = 5_000
_FIRST_ROWS = 200


def some_of(rows: Ints, most: int = _ENOUGH_ROWS) -> Ints:
    """A random sample, in order, which is the same at every call."""
    if len(rows) <= most:
        return rows
    return rows[np.sort(np.random.default_rng(0).choice(len(rows), most, replace=False))]


def first_of_each(table: Table, rows: Ints) -> Ints:
    """Each patient's first among these ascending rows."""
    patient = table.patient[rows]
    return np.append(rows[:1], rows[1:][patient[1:] != patient[:-1]])


def is_unusual(values: Floats) -> Bools:
    """Which values differ from the commonest."""
    distinct, counts = np.unique(values, return_counts=True)
    return np.asarray(values != distinct[counts.argmax()]) if len(values) else values > 0


def is_smooth(values: Floats, one: Ints, other: Ints) -> bool:
    """Whether these pairs are far more alike than others: a quick sign that a key sets the values.

    With a row of pairs for each of several keys, one key is enough.
    """
    gaps = np.abs(values[one] - values[other]).sum(axis=-1)
    # Unrelated values lie further from each other than from their mean.
    return bool(gaps.min() < 0.6 * np.abs(values - values.sum() / len(values)).sum())


def is_recoding(one: Floats, other: Floats) -> bool:
    """Whether either is a monotone function of the other, such as a copy, a log or a grouping."""
    known = np.isfinite(one) & np.isfinite(other)
    one = one[known]
    other = other[known]
    # Most columns are unrelated, and show it on their first rows.
    if _varies_within(one, other) and _varies_within(other, one):
        return False
    if min(is_unusual(one).sum(), is_unusual(other).sum()) < FEWEST_WITNESSES:
        return False
    if len(np.unique(one)) > len(np.unique(other)):
        return is_recoding(other, one)
    if not is_constant_within(one, pd.factorize(other)[0]):
        return False
    # Labels have no order, and their codes may run in any.
    if len(np.unique(other)) ** 2 <= len(other):
        return True
    steps = np.diff(one[np.argsort(other)])
    rounding = 1e-9 * np.ptp(one)
    return bool((steps >= -rounding).all() or (steps <= rounding).all())


def _varies_within(values: Floats, key: Floats) -> bool:
    """Whether the first rows show that the values are no recoding of the key."""
    order = key[:_FIRST_ROWS].argsort()
    values = values[order]
    key = key[order]
    steps = values[1:] - values[:-1]
    rounding = 1e-6 * np.abs(values).max(initial=0)
    if (is_tied := key[1:] == key[:-1]).any():
        return bool((np.abs(steps[is_tied]) > rounding).any())
    return len(key) == _FIRST_ROWS and bool((steps > rounding).any() and (steps < -rounding).any())


def is_product(values: Floats, factors: list[Floats]) -> bool:
    """Whether the values are linear in two of the factors and their product."""
    for one, other in combinations_with_replacement(factors, 2):
        columns = np.array([values, one, other, one * other])
        columns = columns[:, np.isfinite(columns).all(axis=0)]
        is_telling = is_unusual(columns[0]).sum() >= FEWEST_WITNESSES
        if is_telling and unexplained(columns[:1], columns[1:]).std() <= 1e-4 * columns[0].std():
            return True
    return False


def unexplained(values: Floats, columns: Floats) -> Floats:
    """The residuals of each row of `values`, from least squares on `columns` and a constant."""
    values = values - values.mean(axis=1, keepdims=True)
    columns = columns - columns.mean(axis=1, keepdims=True)
    spread = columns.std(axis=1)
    columns = columns[spread > 0] / spread[spread > 0, None]
    return np.asarray(values - np.linalg.lstsq(columns.T, values.T, rcond=1e-7)[0].T @ columns)


def centred_within(values: Floats, group: Ints) -> Floats:
    """Each row of `values`, less its mean in each group."""
    means = [np.bincount(group, each) / np.bincount(group).clip(1) for each in values]
    return values - np.reshape(means, (len(values), group.max() + 1))[:, group]


def is_associated(columns: Floats, response: Floats, least: float) -> bool:
    """Whether the columns' multiple correlation with the response is over `least`, and no fluke."""
    if len(response) <= len(columns) + 1 or not np.ptp(response):
        return False
    explained = 1 - unexplained(response[None], columns).var() / response.var()
    # Without an association, this is about chi-squared with a degree of freedom for each column.
    is_real = len(response) * explained > len(columns) + 10 * np.sqrt(2 * len(columns))
    return bool(is_real and explained > least**2)
