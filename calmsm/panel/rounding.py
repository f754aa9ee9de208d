"""Visit times that are equal but for rounding."""

import numpy as np
import pandas as pd

from calmsm.arrays import Bools, Floats

# As shares of the largest time: what arithmetic loses in double and in single precision.
DOUBLE_NOISE, SINGLE_NOISE = 1e-12, 1e-5
# Rounding is also far below the time between any two rows of a patient.
_SHARE_OF_STEP = 1e-3


def merge_near_times(times: Floats, is_first: Bools) -> Floats | None:
    """The times, sorted within patient, with one value for each visit; None if they have it."""
    distinct = np.unique(pd.unique(times))
    distinct = distinct[np.isfinite(distinct)]
    gaps, size = np.diff(distinct), np.abs(distinct).max(initial=0)
    if not (gaps <= SINGLE_NOISE * size).any() or (distinct % 1 == 0).all():
        return None
    steps = np.diff(times)[~is_first[1:]]
    most = _SHARE_OF_STEP * steps[steps > 8 * np.spacing(size)].min(initial=np.inf)
    tolerance = min(SINGLE_NOISE * size, most)
    low, high = _groups(distinct, tolerance)
    is_schedule = 2 * len(low) <= len(times) and (low[1:] - high[:-1] > 100 * tolerance).all()
    if not (is_schedule and (high - low <= tolerance).all()):
        # Irregular times come close to each other by chance.
        low, high = _groups(distinct, min(DOUBLE_NOISE * size, most))
    if len(low) == len(distinct):
        return None
    group = np.searchsorted(low, times, side="right") - 1
    return np.where(np.isfinite(times), _roundest(low, high)[group], times)


def _groups(distinct: Floats, tolerance: float) -> tuple[Floats, Floats]:
    """The least and greatest of each run of near values."""
    is_apart = np.diff(distinct) > tolerance
    return distinct[np.append(True, is_apart)], distinct[np.append(is_apart, True)]


def _roundest(low: Floats, high: Floats) -> Floats:
    """The number with the fewest decimals in each range, as that is how a visit is called."""
    chosen, wide = low.copy(), np.flatnonzero(high > low)
    for decimals in range(17, -1, -1):
        rounded = np.round((low[wide] + high[wide]) / 2, decimals)
        is_inside = (low[wide] <= rounded) & (rounded <= high[wide])
        chosen[wide[is_inside]] = rounded[is_inside]
    return chosen


def other_ends(values: Floats, times: Floats, merged: Floats, is_first: Bools) -> Floats | None:
    """If `values` are the times of the rows before or after, they are merged alike; else None."""
    later = np.flatnonzero(~is_first)
    pairs = ((later, later - 1), (later - 1, later))
    if not (len(later) and any((values[a] == times[b]).mean() > 0.9 for a, b in pairs)):
        return None
    visits = np.unique(merged[np.isfinite(merged)])
    nearest = visits[np.searchsorted((visits[1:] + visits[:-1]) / 2, values)]
    noise = np.abs(merged - times)[np.isfinite(times)].max()
    return np.where(np.abs(values - nearest) <= 2 * noise, nearest, values)


def nearest_time(times: Floats, wanted: float) -> float:
    """The time that `wanted` is but for rounding, or else `wanted` itself."""
    distinct = pd.unique(times)
    distance = np.abs(distinct[np.isfinite(distinct)] - wanted)
    if len(distance) < 2 or not np.isfinite(wanted):
        return wanted
    first, second = np.argpartition(distance, 1)[:2]
    size = abs(wanted) + distance[second]
    is_near = distance[first] <= min(SINGLE_NOISE * size, _SHARE_OF_STEP * distance[second])
    return float(distinct[np.isfinite(distinct)][first]) if is_near else wanted
