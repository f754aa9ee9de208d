"""The times at which curves are read, and who is at risk at them."""

from typing import Any

import numpy as np

from calmsm.analysis.curves.compiler import CurveModel
from calmsm.analysis.ties import as_known
from calmsm.arrays import Floats
from calmsm.engine.curves import covering
from calmsm.errors import CalmsmError, ExtrapolationWarning
from calmsm.messages import is_number, listing, warn

_SHOWN_TIMES = 4


def read_times(times: Any) -> Floats:
    """Sorted, and without repeats."""
    times = times.tolist() if isinstance(times, np.ndarray) else times
    cells = list(times) if np.iterable(times) and not isinstance(times, str) else [times]
    if not (cells and all(is_number(cell) and np.isfinite(float(cell)) for cell in cells)):
        raise CalmsmError(
            f"times must hold finite numbers, on the scale of Surv(); got {times!r:.80}."
        )
    return np.unique(np.array(cells, dtype=float))


def as_recorded(model: CurveModel, times: Floats) -> Floats:
    """A time that differs from one in the data only by rounding stands for that one."""
    return as_known(times, np.unique(np.concatenate(model.ends)))


def round_times(model: CurveModel) -> Floats:
    """A few times for a summary, at which every group is followed."""
    last = min(ends[-1] for ends in model.ends)
    times = np.unique(np.concatenate([ends[ends <= last] for ends in model.ends]))
    if len(times) <= _SHOWN_TIMES:
        return times
    rough = (last - times[0]) / _SHOWN_TIMES
    steps = np.array([1, 2, 5, 10]) * 10 ** np.floor(np.log10(rough))
    step = steps[steps >= rough / 1.5][0]
    multiples = np.arange(np.ceil(times[0] / step), np.floor(last / step + 1e-9) + 1)
    return as_recorded(model, np.minimum(multiples * step, last))


def warn_past_follow_up(model: CurveModel, times: Floats) -> None:
    past = [
        f"{label!r} at {ends[-1]:.10g}"
        for label, ends in zip(model.labels, model.ends)
        if times[-1] > ends[-1]
    ]
    if past:
        warn(
            ExtrapolationWarning,
            f"Follow-up in {model.time_name!r} ends before {times[-1]:.10g}: for group "
            f"{listing(past, quote=False)}. Later estimates are NaN. Ask for an earlier time.",
        )


def at_risk(model: CurveModel, group: int, times: Floats, weighted: bool) -> Floats:
    """Those with start < time <= stop; and at time 0, if follow-up opens then, those who start."""
    rows = model.groups[group].rows
    start, stop = (edge[rows] for edge in model.intervals)
    first = times.searchsorted(start, "right")
    past = times.searchsorted(stop, "right")
    if start.min() == 0:
        first[start == 0] = times.searchsorted(0)
    if weighted:
        return covering(model.study.weights[rows], first, past, len(times))
    size = len(times) + 1
    return np.cumsum(np.bincount(first, minlength=size) - np.bincount(past, minlength=size))[:-1]
