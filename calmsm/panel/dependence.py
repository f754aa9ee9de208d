"""Whether one column's values follow from another's, or from what comes later."""

from collections.abc import Iterator
from itertools import combinations_with_replacement
from operator import methodcaller

import numpy as np
import pandas as pd

from calmsm.arrays import Bools, Floats, Ints
from calmsm.panel.table import Table
from calmsm.panel.variation import is_constant_within

# Fewer unusual values than this could agree with anything by chance.
FEWEST_WITNESSES = 5
_ENOUGH_ROWS = 5_000
_ENOUGH_PATIENTS = 2_000
_HISTORIES = {
    "lag({}, fill=0)": methodcaller("shift", 1),
    "lag({}, 2, fill=0)": methodcaller("shift", 2),
    "lag({}, 3, fill=0)": methodcaller("shift", 3),
    "cum({})": methodcaller("cumsum"),
    "ever({})": methodcaller("cummax"),
}
# A column is still taken for a lag if it is wrong for this share of the patients.
_STRAY_PATIENTS = 0.01
_STRAY_ROWS = 0.05


def some_of(rows: Ints, most: int = _ENOUGH_ROWS) -> Ints:
    """A random sample, in order, which is the same at every call."""
    if len(rows) <= most:
        return rows
    return rows[np.sort(np.random.default_rng(0).choice(len(rows), most, replace=False))]


def first_of_each(table: Table, rows: Ints) -> Ints:
    """Each patient's first among these ascending rows."""
    return rows[np.diff(table.patient[rows], prepend=-1) != 0]


def rows_of_patients(table: Table, first_rows: Ints) -> Ints:
    """From each of these rows to the end of its patient's record."""
    sizes = table.patient.searchsorted(table.patient[first_rows], "right") - first_rows
    return np.repeat(first_rows - (np.cumsum(sizes) - sizes), sizes) + np.arange(sizes.sum())


def is_unusual(values: Floats) -> Bools:
    """Which values differ from the commonest."""
    distinct, counts = np.unique(values, return_counts=True)
    return np.asarray(values != distinct[counts.argmax()]) if len(values) else values > 0


def is_recoding(one: Floats, other: Floats) -> bool:
    """Whether either is a monotone function of the other, such as a copy, a log or a grouping."""
    known = np.isfinite(one) & np.isfinite(other)
    one = one[known]
    other = other[known]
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


def foretells(table: Table, values: Floats, course: Floats, rows: Ints, exactly: bool) -> bool:
    """Whether the values on `rows` follow from the patient's later `course`, and not from its past.

    `rows` has one row of each patient. With `exactly`, the values must also give back the summary
    of the course that they follow from, as a strong predictor of that course does not.
    """
    rows = some_of(rows[np.isfinite(values[rows])], _ENOUGH_PATIENTS)
    if is_unusual(values[rows]).sum() < FEWEST_WITNESSES:
        return False
    own = rows_of_patients(table, table.patient.searchsorted(table.patient[rows]))
    patient = table.patient[own]
    now = own.searchsorted(rows)
    end = patient.searchsorted(patient[now], "right") - 1
    values = values[rows]
    summaries = list(_summaries(course[own], patient))
    following = np.where(now < end, summaries[0][np.minimum(now + 1, end)], np.inf)
    for later in (following, *(summary[end] for summary in summaries)):
        has_it = np.isfinite(later)
        if (has_it & (now < end)).sum() < 4 * FEWEST_WITNESSES:
            continue
        # Someone who is "ever treated" may have started after their last row began.
        allowed = 0.2 if later is not following and np.isin(later, (0, 1)).all() else 0.02
        pair = (values[has_it], later[has_it])
        is_telling = is_unusual(pair[0]).sum() >= FEWEST_WITNESSES
        if not is_telling or (from_later := _disagreement(*pair)) > allowed:
            continue
        from_past = min(_disagreement(values, summary[now]) for summary in summaries)
        if from_later < allowed * from_past and (not exactly or _disagreement(*pair[::-1]) < 0.02):
            return True
    return False


def _summaries(course: Floats, patient: Ints) -> Iterator[Floats]:
    """On each row: the value; so far its sum, mean and largest, and whether and when it started."""
    values = pd.Series(course).groupby(patient).ffill().fillna(np.nanmin(course))
    by_patient = values.groupby(patient)
    has_started = (values > values.min()).groupby(patient).cummax()
    waited = (~has_started).groupby(patient).cumsum()
    total = by_patient.cumsum()
    mean = total / (by_patient.cumcount() + 1)
    for each in (values, total, mean, by_patient.cummax(), has_started):
        yield each.to_numpy(float)
    yield np.where(has_started, waited, -1.0)


def _disagreement(values: Floats, key: Floats) -> float:
    """How far the ranks of `values` differ between neighbours in `key`: 1 if unrelated to it."""
    ranks = pd.Series(values).rank().to_numpy()
    # The data may be sorted by the values, so ties are broken at random.
    order = np.lexsort((np.random.default_rng(0).random(len(key)), key))
    steps = np.diff(ranks[order])
    is_tied = np.diff(key[order]) == 0
    if is_tied.mean() > 0.5:
        steps = steps[is_tied]
    return float(np.mean(steps**2) / (2 * ranks.var())) if np.ptp(ranks) else np.inf


def nearest_history(table: Table, values: Floats, treatment: Floats) -> tuple[str, Ints] | None:
    """A history function of treatment that the values equal, but on a few rows; and those rows.

    The function comes as a template, such as "cum({})".
    """
    head = slice(_ENOUGH_ROWS)
    for template, make in _HISTORIES.items():
        # Most columns are no such thing, and show it on their first rows.
        guess = make(pd.Series(treatment[head]).groupby(table.patient[head])).to_numpy()
        gaps = np.abs(values[head] - guess)
        if (gaps > 1e-6).sum() >= _STRAY_ROWS * np.isfinite(gaps).sum():
            continue
        guess = make(pd.Series(treatment).groupby(table.patient)).to_numpy()
        strays = np.flatnonzero(np.abs(values - guess) > 1e-6)
        is_rare = len(first_of_each(table, strays)) <= max(1, _STRAY_PATIENTS * len(table.ids))
        witnesses = is_unusual(values[np.isfinite(values + guess)]).sum()
        if is_rare and 0 < len(strays) <= _STRAY_ROWS * witnesses:
            return template, strays
    return None
