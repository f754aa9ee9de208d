"""Signs that the time on a risk curve is not the time that patients were at risk."""

from calmsm.analysis.study import Study
from calmsm.arrays import Bools
from calmsm.errors import CalmsmError, VisitWarning
from calmsm.messages import warn
from calmsm.panel.values import as_numbers

# The fraction of the time at risk that must be missing to matter.
_NOTICEABLE = 0.02


def warn_of_short_visits(study: Study, has_event: Bools) -> None:
    """A risk by visit counts a visit that follow-up ended within as survived in full.

    This reads the columns `start` and `stop`, as split_followup names them, if there are any.
    """
    table = study.table
    rows = study.rows
    try:
        start, stop = (as_numbers(table.column(name)) for name in ("start", "stop"))
    except CalmsmError:
        return
    if start is None or stop is None or not (length := stop[rows] - start[rows]).min() > 0:
        return
    unseen = 1 - length / length.max()
    is_short = unseen > 1e-6
    if is_short[~table.is_last[rows]].any() or table.is_last[rows].all():
        return
    if (fraction := unseen[~has_event].sum() / len(rows)) > _NOTICEABLE:
        warn(
            VisitWarning,
            f"By 'start' and 'stop', follow-up ends within a visit, and without an event, on "
            f"{table.describe(rows[is_short & ~has_event])}. A risk by visit counts those as "
            f"survived in full, which adds {fraction / (1 - fraction):.0%} to the time at risk "
            "and makes the risks too low. Use the exact times, with Surv(start - first(start), "
            "stop - first(start), event) in fit_curves or fit_msm; or split into shorter visits.",
        )
