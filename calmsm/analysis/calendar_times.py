"""Noticing dates in Surv(), where the time since entry was meant."""

from itertools import permutations
from typing import Any

import numpy as np

from calmsm.analysis.surv_events import operand
from calmsm.arrays import Floats, Ints
from calmsm.errors import CodingWarning
from calmsm.formula.syntax import Node
from calmsm.messages import listing, warn, written
from calmsm.panel.digit_dates import conversion, date_formats, known_dates
from calmsm.panel.frame import sampled_columns
from calmsm.panel.repeats import numbers_in
from calmsm.panel.table import Table

_SAMPLE = 500
# SAS, Stata, R and Excel all number the days from about 1990 to 2050 within this range.
_DAY_NUMBERS = 7_000, 55_000
# The number that R, SAS (and Stata) and Excel give to 1 January 1970.
_EPOCHS = 0, 3_653, 25_569
_FEW_ROWS = 20
# Functions that give a date if they are given one.
_KEEP_DATES = (
    *("as.numeric", "as.integer", "as.Date", "I", "pmin", "pmax", "coalesce", "ifelse"),
    *("first", "last", "lag", "floor", "ceiling", "round"),
)


def warn_of_calendar_time(left_side: list[Node], table: Table, shows_times: bool = True) -> None:
    """A Cox model's coefficients show no times, and depend only on the order of the dates."""
    *times, event = left_side
    rows = np.arange(0, len(table), len(table) // _SAMPLE + 1)
    numbers = dict(numbers_in(table.frame, table.source[rows]))
    formats = {name: found for name, values in numbers.items() if (found := date_formats(values))}
    digits = list(formats)
    *starts, stops = dates = [_dates_in(node, table, digits) for node in times]
    if subtracted := _subtracted(times, numbers, digits, table):
        warn(
            CodingWarning,
            f"{_digit_dates(subtracted[1], numbers)} So {subtracted[0]!r} is not a length of time, "
            f"as 20190201 - 20190131 is 70. {_conversion(subtracted[1], formats)} Then subtract "
            "them again.",
        )
        return
    if not stops:
        if not starts:
            _warn_of_day_numbers(times[0], event, table, numbers, rows)
        return
    read = list(dict.fromkeys(name for each in dates for name in each))
    in_digits = [name for name in read if name in digits]
    entry = None if starts else _entry(table, stops[0], digits, rows)
    # Calendar time is a valid scale where each row has a date of entry, or all share one.
    has_entry = bool(starts[0]) if starts else entry is not None and entry[1]
    is_ordered = all(_keeps_order(numbers[name], formats[name][0]) for name in in_digits)
    if has_entry and not shows_times and is_ordered and len(in_digits) in (0, len(read)):
        return
    origin = "entry" if entry is None else entry[0]
    if starts and starts[0]:
        origin = f"first({operand(times[0])})"
    since = [f"{operand(node)} - {origin}" if own else node.text for node, own in zip(times, dates)]
    condition = ""
    if starts and starts[0] and table.time is None:
        # first() needs long data, and a patient's only row starts at their entry.
        since = [f"{operand(times[1])} - {operand(times[0])}"]
        condition = " That is for one row per patient; if they have several, pass id= and time=."
    fault = f"{times[-1].text!r} holds dates, so the curves' times are days since 1970."
    if not shows_times:
        fault = (
            f"{times[-1].text!r} holds dates, so the model takes every patient to be at risk "
            "before they entered, and compares them by the calendar."
        )
    if in_digits:
        in_digits += [origin] if origin in digits and origin not in in_digits else []
        fault = (
            f"{_digit_dates(in_digits, numbers)} Surv() takes them for lengths of follow-up. "
            f"{_conversion(in_digits, formats)}"
        )
    warn(
        CodingWarning,
        f"{fault} For the time since entry, subtract its date, as in Surv({', '.join(since)}, "
        f"{event.text}).{condition}",
    )


def _keeps_order(digits: Floats, form: str) -> bool:
    """Whether a later date is a larger number. 991231 is followed by 000101."""
    return form.startswith("%Y") or (form.startswith("%y") and np.ptp(known_dates(digits)) < 5e5)


def _warn_of_day_numbers(
    time: Node, event: Node, table: Table, numbers: dict[Any, Floats], rows: Ints
) -> None:
    """A large time may be a length. It is a date if another column begins it on the same scale."""
    names = [part.value for part in time.walk() if part.kind == "name" and part.value in numbers]
    stops = _dates_in(time, table, [name for name in names if _are_day_numbers(numbers[name])])
    if not stops:
        return
    stop = numbers[stops[0]]
    candidates = {
        written(name): values
        for name, values in numbers.items()
        if name not in names and _are_day_numbers(values)
    }
    for name, _ in sampled_columns(table.frame, rows[:1], "M"):
        dates = np.floor(np.asarray(table.column(name))[rows])
        for epoch in _EPOCHS:
            candidates[f"(as.numeric({written(name)}) + {epoch})"] = dates + epoch
    entries = {text: values for text, values in candidates.items() if _begins(values, stop)}
    if not entries:
        return
    is_rescaled = any(part.is_operator("/") for part in time.walk())
    exit = written(stops[0]) if is_rescaled else operand(time)
    entry = max(entries, key=lambda text: float(np.nanmean(entries[text])))
    warn(
        CodingWarning,
        f"{stops[0]!r} looks like dates held as day numbers, as SAS and Excel hold them: it is "
        f"{np.nanmin(stop):.0f} or more, and never before {entry}. Surv() takes every patient to "
        "be at risk from day 0. For the time since entry, subtract its date, as in "
        f"Surv({exit} - {entry}, {event.text}). If everyone is at risk "
        "from 0, confirm it with a start of 0 in Surv(start, stop, event).",
    )


def _are_day_numbers(values: Floats) -> bool:
    known = values[~np.isnan(values)]
    lowest, highest = _DAY_NUMBERS
    return bool(len(known) >= _FEW_ROWS and lowest < known.min() and known.max() < highest)


def _begins(entry: Floats, stop: Floats) -> bool:
    """Whether each entry precedes its own stop, though some come after another patient's."""
    is_known = ~np.isnan(stop)
    entry = entry[is_known]
    stop = stop[is_known]
    is_earlier = (entry <= stop).all() and (stop - entry >= 1).mean() > 0.5
    return bool(is_earlier and entry.max() > stop.min())


def _dates_in(node: Node, table: Table, digits: list[Any]) -> list[Any]:
    """The columns of dates that make this expression a date. A difference is none."""
    if node.kind == "name":
        return [node.value] if node.value in digits or table.holds_dates(node.value) else []
    parts = node.args[1:] if node.is_call("ifelse") else node.args
    is_kept = node.is_call(*_KEEP_DATES) or node.is_operator("+", "/")
    if not (is_kept or node.kind == "group"):
        return []
    return [name for part in parts for name in _dates_in(part, table, digits)]


def _subtracted(
    times: list[Node], numbers: dict[Any, Floats], digits: list[Any], table: Table
) -> tuple[str, list[Any]] | None:
    """A difference of dates in digits, written in Surv() or made beforehand, and its columns."""
    for part in (part for node in times for part in node.walk() if digits):
        if part.is_operator("-") or part.is_call("difftime"):
            sides = [_dates_in(side, table, digits) for side in part.args[:2]]
            if names := [name for side in sides for name in side if name in digits]:
                return part.text, list(dict.fromkeys(names))
        elif part.kind == "name" and part.value in numbers:
            for end, start in permutations(digits, 2):
                made = numbers[end] - numbers[start]
                # Within a month the difference is right.
                if (made > 31).any() and np.array_equal(made, numbers[part.value], equal_nan=True):
                    return part.text, [end, start]
    return None


def _entry(table: Table, stop: Any, digits: list[Any], rows: Ints) -> tuple[str, bool] | None:
    """The latest column of dates that precede `stop`, and whether all patients share its date."""
    names = digits
    if stop not in digits:
        names = [name for name, _ in sampled_columns(table.frame, rows[:1], "M")]
    end = np.asarray(table.column(stop))[rows]
    columns = {name: np.asarray(table.column(name))[rows] for name in names if name != stop}
    is_unknown = np.isnan(end)
    earlier = {
        name: dates for name, dates in columns.items() if ((dates <= end) | is_unknown).all()
    }
    if not earlier:
        return None
    name = max(earlier, key=lambda name: float(np.nanmean(earlier[name])))
    return written(name), bool(np.ptp(earlier[name]) == 0)


def _digit_dates(names: list[Any], numbers: dict[Any, Floats]) -> str:
    verb = "holds" if len(names) == 1 else "hold"
    example = known_dates(numbers[names[0]])[0]
    return f"{listing(names)} {verb} dates as digits, such as {example:.0f}."


def _conversion(names: list[Any], formats: dict[Any, list[str]]) -> str:
    return f"Convert each date, as in {conversion(names[0], formats[names[0]])}."
