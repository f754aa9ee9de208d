"""Shared wording: lists, counts, suggestions, warnings and checks of arguments."""

import difflib
import numbers
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType
from typing import Any

import numpy as np

from calmsm.errors import CalmsmError, CalmsmWarning


def listing(items: Iterable[Any], most: int = 5, quote: bool = True) -> str:
    """The first few items, separated by commas."""
    texts = [repr(item) if quote else str(item) for item in items]
    rest = f" and {len(texts) - most:,} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest


def counted(number: int, noun: str) -> str:
    """A number with its noun, as in "1 row" and "2,000 rows"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def written(name: Any) -> str:
    """A column's name as a formula spells it."""
    return str(name) if str(name).replace(".", "_").isidentifier() else f"`{name}`"


def suggestion(name: str, known: Iterable[Any]) -> str:
    """A sentence that offers the nearest known name, if one is near."""
    by_lower = {str(item).lower(): item for item in known}
    near = difflib.get_close_matches(name.lower(), by_lower, n=1, cutoff=0.5)
    return f" Did you mean {by_lower[near[0]]!r}?" if near else ""


def choose(argument: str, value: Any, choices: Iterable[str]) -> str:
    """Return `value` if it is one of the choices."""
    valid = list(choices)
    if isinstance(value, str) and value in valid:
        return value
    raise CalmsmError(f"{argument}={value!r} is not valid. Choose from {listing(valid, 20)}.")


def is_number(value: Any) -> bool:
    """True and False are not numbers here."""
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def check_count(argument: str, value: Any, least: int) -> int:
    """Return `value` as an int, if it is a whole number and at least `least`."""
    if not (is_number(value) and value >= least and float(value).is_integer()):
        raise CalmsmError(f"{argument} must be a whole number, {least} or more; got {value!r}.")
    return int(value)


def check_flag(argument: str, value: Any) -> bool:
    """Return `value` as a bool. 0 and 1 pass; text such as "no" does not."""
    if not (np.isscalar(value) and value in (True, False)):
        raise CalmsmError(f"{argument}={value!r} is not valid. Choose from True, False.")
    return bool(value)


def caller() -> tuple[FrameType, int]:
    """The nearest frame outside calmsm, and how many calls away it is."""
    frame = sys._getframe(1)
    distance = 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] == "calmsm":
        frame = frame.f_back
        distance = distance + 1
    return frame, distance


_recorded: ContextVar[list[CalmsmWarning] | None] = ContextVar("recorded", default=None)


def warn(cause: type[CalmsmWarning], message: str) -> None:
    """Warn at the user's own line."""
    if (recorded := _recorded.get()) is not None:
        recorded.append(cause(message))
    warnings.warn(message, cause, stacklevel=caller()[1])


@contextmanager
def keeping_warnings() -> Iterator[list[CalmsmWarning]]:
    """The warnings given within, even those that the user has silenced, for a report to show."""
    recorded: list[CalmsmWarning] = []
    token = _recorded.set(recorded)
    try:
        yield recorded
    finally:
        _recorded.reset(token)
