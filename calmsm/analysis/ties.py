"""Times that are equal but for rounding."""

import numpy as np

from calmsm.arrays import Floats

# The tolerance of aeqSurv in R's survival package: about 1.5e-8.
_DOUBLE = float(np.sqrt(np.finfo(np.float64).eps))
# Two units in the last place of a float32: the rounding of a value, and of one sum.
_SINGLE = 2 * float(np.finfo(np.float32).eps)


def tie_times(*columns: Floats) -> tuple[Floats, ...]:
    """The columns, with each run of nearly equal times replaced by the earliest of the run.

    Pass every column of one time scale together, as in `start, stop = tie_times(start, stop)`,
    and check for empty intervals afterwards. Values that are not finite stay as they are.
    """
    columns = tuple(np.asarray(column, dtype=np.float64) for column in columns)
    finite = [np.unique(column[np.isfinite(column)]) for column in columns]
    times = np.unique(np.concatenate(finite))
    if len(times) < 2:
        return columns
    tolerance = np.full(len(times) - 1, _tolerance(times))
    if any(_was_single_precision(values) for values in finite):
        tolerance = np.maximum(tolerance, _SINGLE * np.abs(times[1:]))
    is_new = np.concatenate([[True], np.diff(times) > tolerance])
    if is_new.all():
        return columns
    earliest = times[is_new]
    return tuple(
        np.where(np.isfinite(column), earliest[earliest.searchsorted(column, "right") - 1], column)
        for column in columns
    )


def as_known(times: Floats, known: Floats) -> Floats:
    """A time that differs from a `known` one only by rounding stands for it. `known` is sorted."""
    # A remote time would widen the tolerance, and is near no known time in any case.
    is_near = (np.abs(times) <= 2 * np.abs(known).max()) & ~np.isin(times, known)
    tied, asked = tie_times(known, times[is_near])
    place = np.maximum(tied.searchsorted(asked, "right") - 1, 0)
    recorded = times.copy()
    recorded[is_near] = np.where(tied[place] == asked, known[place], times[is_near])
    return recorded


def _tolerance(times: Floats) -> float:
    """R's, except that tiny units or a remote origin never make one time of a whole study."""
    sizes = np.abs(times)
    scale = min(max(sizes.mean(), 1.0), 1000 * (times[-1] - times[0]))
    return float(max(_DOUBLE * scale, 1e-14 * sizes.max()))


def _was_single_precision(values: Floats) -> bool:
    """Read from the values, because a float32 column is often widened on its way here.

    Whole numbers and short binary fractions fit a float32 too, but were not rounded to do so.
    """
    with np.errstate(over="ignore"):
        fits = (values.astype(np.float32) == values).all()
    return bool(fits and (values * 64 % 1 != 0).any())
