"""Recognising dates that are held as numbers, such as 20190131, 190131 and 31012019."""

from typing import Any, NamedTuple

import numpy as np

from calmsm.arrays import Floats

# For each letter of a format: its digits, and its lowest and highest value.
_FIELDS = {
    "Y": (4, 1900, 2100),
    "y": (2, 0, 99),
    "m": (2, 1, 12),
    "d": (2, 1, 31),
    "j": (3, 1, 366),
    "H": (2, 0, 23),
    "M": (2, 0, 59),
    "S": (2, 0, 59),
}
# 1 January 2001, as YYMMDD. Smaller numbers are far more often counts of days.
_SMALLEST = 10_101


class _Evidence(NamedTuple):
    """What it takes before a format fits by more than coincidence."""

    distinct: int
    # The numbers must fall in three blocks of this size, as a count that spans them would leave
    # the valid dates in between.
    block: int | None = None


_FORMATS = {
    "%Y%m%d": _Evidence(1),
    "%Y%m%d%H%M": _Evidence(1),
    "%Y%m%d%H%M%S": _Evidence(1),
    "%Y%m": _Evidence(3),
    "%Y%j": _Evidence(10),
    "%d%m%Y": _Evidence(2),
    "%m%d%Y": _Evidence(2),
    "%y%m%d": _Evidence(10, 100),
    "%d%m%y": _Evidence(10, 10_000),
    "%m%d%y": _Evidence(10, 10_000),
}


def known_dates(numbers: Floats) -> Floats:
    """Zero and nines stand in for a missing date."""
    known = numbers[(numbers > 0) & (numbers < np.inf)]
    if len(known) and f"{known.max():.0f}".startswith("9999"):
        return known[known < known.max()]
    return known


def date_formats(numbers: Floats) -> list[str]:
    """The formats in which all the known numbers read as dates, the most likely first."""
    if not (numbers >= _SMALLEST).any() or not len(known := known_dates(numbers)):
        return []
    # One value rules out most columns, at little cost.
    largest = float(known.max())
    formats = [form for form in _FORMATS if _fits(largest, form)]
    if not formats or largest < _SMALLEST or (known % 1).any():
        return []
    distinct = np.unique(known).astype(np.int64)
    formats = [form for form in formats if _is_evident(distinct, form)]
    # Days that are taken for years spread a cohort over three decades.
    return sorted(formats, key=lambda form: _short_years(distinct, form))


def _short_years(distinct: Any, form: str) -> int:
    """How many different years of two digits the numbers hold; 0 if the format has four."""
    if "y" not in form:
        return 0
    return len(np.unique(distinct % 100 if form.endswith("y") else distinct // 10_000))


def _fits(numbers: Any, form: str) -> Any:
    fits = True
    for letter in form[::-2]:
        digits, lowest, highest = _FIELDS[letter]
        numbers, part = divmod(numbers, 10**digits)
        fits = fits & (lowest <= part) & (part <= highest)
    return fits & (numbers == 0)


def _is_evident(distinct: Any, form: str) -> bool:
    fewest, block = _FORMATS[form]
    if len(distinct) < fewest or not _fits(distinct, form).all():
        return False
    return block is None or len(np.unique(distinct // block)) >= 3


def conversion(name: Any, formats: list[str]) -> str:
    """The call that makes dates of a column, and the other formats that its values allow."""
    form, *others = formats
    # By way of Int64, as a column with missing values would print as 20190131.0.
    text = f"data[{name!r}].astype('Int64').astype('string')"
    if not form.startswith("%Y"):
        text += f".str.zfill({sum(_FIELDS[letter][0] for letter in form[1::2])})"
    call = f"pd.to_datetime({text}, format={form!r})"
    if others:
        call += f", or with {' or '.join(map(repr, others))} if that is the order of the digits"
    return call
