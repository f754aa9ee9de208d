"""Signs that the data are not those that ipwtm's type, family or corstr assume."""

import numpy as np

from calmsm import limits
from calmsm.analysis.msm.left_side import Intervals
from calmsm.analysis.responses import Response
from calmsm.analysis.study import Advice
from calmsm.arrays import Bools, Floats, Ints
from calmsm.errors import AssignmentWarning, PortingWarning, VisitWarning
from calmsm.messages import warn
from calmsm.models.gee import Clusters
from calmsm.panel.table import Table

REMEDIES = Advice("ipwtm", "type='all'", "type='first'", "ipwpoint() on each patient's first row")
_FEWEST_FLAGS = 10
_SKIPPED_HAZARD = 0.1


def warn_of_later_rows(
    kind: str, response: Response, table: Table, after: Bools, returns: Bools
) -> None:
    """`after` marks the rows past a patient's first change, and `returns` those changed back."""
    name, lowest = response.name, response.levels[0]
    if kind == "cens" and after.any():
        warn(
            AssignmentWarning,
            f"With type='cens', {name!r} should end follow-up, but it goes on after the flag on "
            f"{table.describe(after)}. They keep the flagged row's weight: leave them out of the "
            f"MSM (their selvar is 0). If {name!r} is a treatment, use type='first'.",
        )
    elif returns.any():
        warn(
            AssignmentWarning,
            f"With type='first', {name!r} should leave {lowest!r} for good, but it returns to it "
            f"on {table.describe(returns)}. The weights adjust for its start only, so the MSM "
            f"should hold only how it started. To adjust for its stops too, use type='all'.",
        )


def warn_if_censoring(kind: str, response: Response, table: Table, rows: Ints) -> None:
    """A flag that is only ever on a last row, whenever that comes, is dropout."""
    flagged = rows[response.values > 0]
    if kind == "cens" or len(response.levels) != 2 or len(flagged) < _FEWEST_FLAGS:
        return
    is_early = table.times[flagged] < table.times.max()
    if table.is_last[flagged].all() and is_early.any() and not table.is_first[flagged].all():
        warn(
            AssignmentWarning,
            f"{response.name!r} is {response.levels[1]!r} only on last rows, as a flag of dropout "
            f"is. With type={kind!r} those {table.describe(flagged)} are weighted by their chance "
            "of leaving. For censoring use type='cens', or leave those rows out of the MSM.",
        )


def is_settled(response: Response, patient: Ints, certain: Bools) -> bool:
    """Whether the rows fitted with certainty are just those at a level that nobody leaves."""
    later = np.append(False, patient[1:] == patient[:-1])
    before = np.roll(response.values, 1)
    settled = later & np.isin(before, before[certain])
    return bool((settled == certain).all() and (before == response.values)[certain].all())


def warn_of_skipped_hazard(
    name: str, intervals: Intervals, times: Floats, jumps: Floats, table: Table, rows: Ints
) -> None:
    """A row's hazard is the baseline's jump at its own end, so it must hold no other jump."""
    running = np.append(0, np.cumsum(jumps))
    entry = np.searchsorted(times, intervals.start, side="right")
    inside, whole = (np.searchsorted(times, intervals.stop, side) for side in ("left", "right"))
    skipped = (running[inside] - running[entry]).sum() / (running[whole] - running[entry]).sum()
    if skipped > _SKIPPED_HAZARD:
        warn(
            VisitWarning,
            f"With family='survival' a row counts only the hazard at its own {table.time!r}, as "
            f"in R. But {name!r} changes for other patients within "
            f"{table.describe(rows[inside > entry])}, so {skipped:.0%} of the hazard is left out "
            "of the weights. Give all patients the same times, as split_followup() does.",
        )


def check_waves(corstr: str, table: Table, wave: Ints) -> None:
    """Correlations by time need a schedule: `wave` is the rank of a row's time among all."""
    clusters = Clusters(table.patient, wave)
    if corstr in ("independence", "exchangeable") or not clusters.pairs:
        return
    remedy = "Give timevar as the visit's number, or use corstr='exchangeable' or 'independence'."
    if corstr == "unstructured" and clusters.waves > limits.UNSTRUCTURED_TIMES:
        raise limits.LimitError(
            f"Column {table.time!r} has {clusters.waves:,} distinct times; the limit for "
            f"corstr='unstructured' is {limits.UNSTRUCTURED_TIMES:,}. {remedy}"
        )
    if corstr == "ar1" and clusters.work > limits.IRREGULAR_PAIRS_A_ROW * max(len(table), 10**6):
        raise limits.LimitError(
            f"Column {table.time!r} gives {clusters.pairs:,} pairs of one patient's rows at "
            f"irregular times, too many for corstr='ar1'. Check {table.id!r}. {remedy}"
        )
    if (adjacent := np.mean(np.diff(wave)[~table.is_first[1:]] == 1)) < 0.5:
        warn(
            PortingWarning,
            f"Column {table.time!r} has irregular times: only {adjacent:.0%} of the steps from a "
            f"patient's row to their next are between neighbours among its {clusters.waves:,} "
            f"distinct values, in which corstr={corstr!r} counts lags. R's geeglm may then fail to "
            f"estimate the correlation, and its weights can differ widely from these. {remedy}",
        )
