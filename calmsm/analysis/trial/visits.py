"""The visits of patients who may begin at any time, but may skip none."""

import numpy as np
import pandas as pd

from calmsm.arrays import Bools
from calmsm.errors import DataError, VisitWarning
from calmsm.messages import warn
from calmsm.panel.table import Table

# Calendar months differ by a tenth, and a skipped visit doubles a step.
_UNEVEN = 1.25


def at_last_visit(table: Table) -> Bools:
    """The rows that no visit could follow. A gap in a patient's visits is an error.

    Patients share a schedule, or else all their steps in time are alike.
    """
    rank, later = pd.factorize(table.times, sort=True, size_hint=100)[0], ~table.is_first
    skips = later & (np.diff(rank, prepend=0) > 1)
    if not skips.any():
        return np.asarray(rank == rank.max())
    steps = np.diff(table.times, prepend=0)
    if (longest := steps[later].max()) <= _UNEVEN * steps[later].min():
        return np.asarray(table.times + longest > table.times.max() + 1e-9 * longest)
    usual = np.median(steps[later])
    odd = later & ((steps > _UNEVEN * usual) | (steps < usual / _UNEVEN))
    gaps = min(skips, odd if odd.any() else skips, key=np.count_nonzero)
    raise DataError(
        f"Column {table.time!r} shows a gap, or a visit off the schedule, before "
        f"{table.describe(gaps)}. A trial needs each patient's visits to be consecutive. Add the "
        "missing rows, with the last values carried forward; end follow-up at the first gap, and "
        "flag it as dropout; or make equal visits with calmsm.split_followup()."
    )


def warn_of_completers(table: Table, lost: Bools) -> None:
    """With late entry, a patient may complete the study before its last visit."""
    position = np.arange(len(table)) - table.first_row
    if (complete := lost & (position == position.max())).any():
        warn(
            VisitWarning,
            f"censoring has no left side, so every record that ends before the last {table.time!r} "
            f"is a dropout; but {table.describe(complete)} end a record as long as any. If they "
            "completed the study, flag the real dropouts, as in 'dropout ~ terms'.",
        )
