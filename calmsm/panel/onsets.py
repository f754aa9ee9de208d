"""The time at which a treatment began, as a flag on each visit."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from calmsm.arrays import Bools, Floats, Ints
from calmsm.errors import CodingWarning, DataError
from calmsm.messages import warn
from calmsm.panel.equal_visits import EqualVisits
from calmsm.panel.onset_rounding import Onsets, warn_of_rounding
from calmsm.panel.time_columns import read_times
from calmsm.panel.values import Factor, as_numbers, level_text

# Fewer patients than this may share a value by chance.
_FEW_PATIENTS = 10
# The share of patients with one time, at or before entry, that makes it a code for "never".
_SHARE_WITH_CODE = 0.1
# In visits. Onset and exit come from the same arithmetic, but one of them may be a float32.
_SAME_TIME = 1e-5
# A larger and a smaller unit of time, by how many of the one make the other. Largest first.
_UNITS = {
    365.25: ("years", "days"),
    52.18: ("years", "weeks"),
    30.44: ("months", "days"),
    24.0: ("days", "hours"),
    12.0: ("years", "months"),
    7.0: ("weeks", "days"),
}
# Onsets may have been rounded up by these amounts, and a month may have been taken as 30 days.
_ROUNDED_UP = np.array([[0], [0.1], [1]])
_SHORTER_UNIT = 0.98
# Onsets fit their own follow-up by design if this many, and this share, would overrun that of
# other patients, while at most one in twenty of the excess overruns their own.
_TELLING = 10
_TELLING_SHARE = 0.01
_STRAYS = 0.05
_SAMPLE = 5_000


def onset_values(visits: EqualVisits, name: Any, onset: str, events: Mapping[Any, Floats]) -> Ints:
    """1 from the visit that `onset` chooses for the time in column `name`.

    `events` has each patient's code in each column of events, with 0 for none.
    """
    time = _read_onsets(visits, name)
    exit = visits.followed
    has_event = np.zeros(len(exit), dtype=bool)
    for codes in events.values():
        has_event |= codes > 0
    is_before = time < exit - _SAME_TIME
    is_tied = np.abs(time - exit) <= _SAME_TIME
    # A death on the day of surgery comes after it. But some files give the untreated their exit.
    is_filled = (is_tied & ~has_event).any() and not np.isnan(time).any()
    if 2 * is_tied.sum() > (~is_before).sum() and (is_filled or is_tied.sum() >= _FEW_PATIENTS):
        if onset == "same" and (is_tied & has_event).any():
            _warn_of_ties(visits, name, is_tied)
        is_tied[:] = False
    is_tied &= has_event
    onsets = Onsets(np.where(is_before, time, np.where(is_tied, exit, np.inf)), exit)
    warn_of_rounding(visits.table, name, onset, onsets, events)
    return (visits.number() > visits.spread(onsets.before_visit(onset))).astype(np.int64)


def _read_onsets(visits: EqualVisits, name: Any) -> Floats:
    """Each patient's onset in visits since entry, or NaN."""
    table = visits.table
    is_told = _check_not_flag(visits, name)
    times = read_times(table, name, "onsets", like=visits.scale)
    elapsed = visits.elapsed(table.patient, times.values, times.noise)
    starts = np.flatnonzero(table.is_first)
    earliest: Floats = np.fmin.reduceat(elapsed, starts)
    latest = np.fmax.reduceat(elapsed, starts)
    differs = (np.ceil(earliest) < np.ceil(latest))[table.patient]
    if differs.any():
        raise DataError(
            f"Column {name!r} (onsets) changes within a patient, on {table.describe(differs)}. "
            "Give each patient one time, or a missing value if it never came."
        )
    given = np.fmin.reduceat(times.values, starts)
    if not (is_told or _warn_of_units(visits, name, given)):
        _warn_if_all_or_none(visits, name, given, earliest)
    return earliest


def _check_not_flag(visits: EqualVisits, name: Any) -> bool:
    """Refuse yes and no as times, and warn of numbers that may stand for them. True if warned."""
    table = visits.table
    table.frame.find(name, "onsets")
    column = table.column(name)
    values = as_numbers(column)
    if values is None or table.holds_dates(name) or table.frame.values(name).dtype.kind == "m":
        return False
    known = values[~np.isnan(values)]
    if not (len(known) and np.isin(known, (0, 1, 2)).all()):
        return False
    found = set(np.unique(known).tolist())
    remedy = (
        "Name the column that holds the time at which treatment began, with a missing value for "
        "never. A treatment that is fixed at entry needs no onsets=, as its column is copied to "
        "every visit."
    )
    is_yes_no = isinstance(column, Factor) and not isinstance(column.levels[0], float)
    if is_yes_no or visits.scale.kind != "numbers":
        raise DataError(f"Column {name!r} (onsets) holds a flag or a code, not a time. {remedy}")
    if found not in ({0, 1}, {1, 2}, {1}):
        return False
    has_missing = len(known) < len(values)
    # With few patients, or with time counted in whole visits, 1 and 2 may well be times.
    may_be_times = len(known) < _FEW_PATIENTS or (visits.every <= 1 and has_missing)
    if may_be_times and (has_missing or found != {0, 1}):
        return False
    warn(
        CodingWarning,
        f"Column {name!r} (onsets) holds only {' and '.join(map(level_text, sorted(found)))}, as a "
        f"flag does, but is read as the time at which treatment began. {remedy}",
    )
    return True


def _warn_of_units(visits: EqualVisits, name: Any, given: Floats) -> bool:
    """Onsets in months look like early treatment, until 30 times each just fits. True if warned."""
    known = np.flatnonzero(np.isfinite(given) & (given > 0))
    if visits.scale.kind != "numbers" or len(known) < _FEW_PATIENTS:
        return False
    sample = known[:: len(known) // _SAMPLE + 1]
    onset = given[sample]
    exit = (visits.entry + visits.followed * visits.every)[sample]
    # The largest onset may be a code for never, and follow-up may end a fixed time after treatment.
    remaining = exit - onset
    is_free = (onset < onset.max()) & (remaining < remaining.max() - _SAME_TIME * visits.every)
    onset = onset[is_free]
    exit = exit[is_free]
    is_late = 2 * (onset > exit).sum() > len(onset)
    for ratio in sorted(_UNITS, reverse=not is_late):
        if _just_fits(onset, exit, 1 / ratio if is_late else ratio):
            own, other = _UNITS[ratio][::-1] if is_late else _UNITS[ratio]
            change = f"{'/' if is_late else '*'} {ratio:g}"
            warn(
                CodingWarning,
                f"Column {name!r} (onsets) seems to be in other units than {visits.scale.name!r}, "
                f"such as {own} and {other}: {name} {change} fits within each patient's own "
                "follow-up far more often than within another's, on "
                f"{visits.table.describe(np.flatnonzero(visits.table.is_first)[known])}. As it is, "
                f"treatment starts too {'late' if is_late else 'early'}. If the units do differ, "
                f"use data[{name!r}] {change}.",
            )
            return True
    return False


def _just_fits(onset: Floats, exit: Floats, factor: float) -> bool:
    """Whether `factor` times the onsets precede their own exits, but often not other patients'.

    If treatment truly comes early, a patient's exit bounds only the onset itself, so its multiple
    overruns that exit as often as any other exit that follows the onset.
    """
    scaled = (onset - _ROUNDED_UP) * factor * _SHORTER_UNIT
    overruns = (scaled > exit).sum(axis=1)
    if not len(onset) or overruns.min() > _STRAYS * len(onset):
        return False
    ordered = np.sort(exit)
    too_soon = np.searchsorted(ordered, onset) if factor > 1 else 0
    overrun = np.maximum(np.searchsorted(ordered, scaled) - too_soon, 0)
    expected = (overrun / np.maximum(len(exit) - too_soon, 1)).sum(axis=1)
    excess = expected - max(_TELLING, _TELLING_SHARE * len(onset))
    return bool((overruns <= _STRAYS * excess).any())


def _warn_if_all_or_none(visits: EqualVisits, name: Any, given: Floats, time: Floats) -> None:
    """A code for "never" makes everyone treated, and times on another clock make nobody so."""
    table = visits.table
    starts = np.flatnonzero(table.is_first)
    is_known = np.isfinite(time)
    if is_known.sum() < _FEW_PATIENTS:
        return
    if (time[is_known] > visits.followed[is_known]).all() and np.ptp(given[is_known]) > 0:
        warn(
            CodingWarning,
            f"Column {name!r} (onsets) is later than the end of follow-up on all the "
            f"{table.describe(starts[is_known])} that have it, so nobody is treated. Give it in "
            f"the units of {visits.scale.name!r}, and from the same origin.",
        )
    has_code = (given == given.min()) & (time <= 0)
    is_common = has_code.sum() >= max(_FEW_PATIENTS, _SHARE_WITH_CODE * len(time))
    if is_common and (time > 0).any() and (time < visits.followed).all():
        code = table.frame.find(name).restore(table.source[starts[has_code][:1]]).iloc[0]
        warn(
            CodingWarning,
            f"Column {name!r} (onsets) is never missing, so every patient is treated, and it is "
            f"{code} on {table.describe(starts[has_code])}, who count as treated from entry. If "
            "that value means never, make it missing.",
        )


def _warn_of_ties(visits: EqualVisits, name: Any, is_tied: Bools) -> None:
    table = visits.table
    warn(
        CodingWarning,
        f"Column {name!r} (onsets) equals the end of follow-up on "
        f"{table.describe(np.flatnonzero(table.is_last)[is_tied])}, which was taken to mean that "
        "they were never treated. If so, make those values missing. If treatment came just "
        "before the end, make them a little earlier, such as by half a day.",
    )
