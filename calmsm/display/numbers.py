"""Numbers as they are printed: rounded by their uncertainty, with decimal points in line."""

import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

# Columns that are read against a fixed yardstick, whatever the units of the data.
_DECIMALS = {"z": 2, "t": 2, "df": 1, "p": 3, "unweighted": 3, "initial": 3, "calibrated": 3}
_ERRORS = ("se", "se of log")
_MOST_SHARED_DECIMALS = 4
_MOST_DECIMALS = 7
_SCIENTIFIC_BELOW = 1e-5
_SCIENTIFIC_FROM = 1e9
_WHOLE_PART = re.compile(r"[<-]?[\d,]*")


def _fixed_decimals(column: Any) -> int | None:
    return 1 if "ESS" in str(column).split() else _DECIMALS.get(column)


def _decimals_for(size: float, digits: int) -> int:
    """The decimals that give a number of this size so many significant digits."""
    return max(digits - 1 - math.floor(math.log10(size)), 0)


def _row_decimals(table: pd.DataFrame) -> list[int]:
    """Three digits of every standard error, or else of every row's typical value.

    Rows share their decimals, except one that is on a far smaller scale than the rest.
    """
    is_scaled = [
        t.kind == "f" and _fixed_decimals(name) is None for name, t in table.dtypes.items()
    ]
    sizes = table.loc[:, is_scaled].abs()
    sizes = sizes.where(np.isfinite(sizes) & (sizes > 0))
    errors = sizes.loc[:, sizes.columns.isin(_ERRORS)].max(axis=1).astype(float)
    if "se" not in table and "lower" in table:
        errors = (table["upper"] - table["lower"]) / 4
    scales = np.where(errors > 0, errors, sizes.median(axis=1)).astype(float)
    needs = [_decimals_for(scale, 3) if np.isfinite(scale) else None for scale in scales]
    known = [need for need in needs if need is not None] or [3]
    most = max(_MOST_SHARED_DECIMALS, min(known) + 2)
    shared = max(need for need in known if need <= most)
    return [min(max(shared, need or 0), _MOST_DECIMALS) for need in needs]


def _rounded(value: Any, column: Any, decimals: int) -> str:
    """One cell of a printed table."""
    if pd.isna(value):
        return ""
    if isinstance(value, int | np.integer):
        return f"{value:,}"
    if column == "p" and value < 0.001:
        return "<0.001"
    if abs(value) >= _SCIENTIFIC_FROM:
        return f"{value:.3e}"
    if (fixed := _fixed_decimals(column)) is not None:
        return f"{round(value, fixed) + 0:,.{fixed}f}"
    if 0 < abs(value) < _SCIENTIFIC_BELOW:
        return f"{value:.2e}"
    # A small value keeps two digits, so that a ratio or a limit never reads as 0.
    if value:
        decimals = max(decimals, _decimals_for(abs(value), 2))
    return f"{value + 0:,.{decimals}f}"


def _in_line(texts: Sequence[str], blank: str) -> list[str]:
    """Padded on the right, so that the points line up when the texts are set flush right."""
    tails = [_WHOLE_PART.sub("", text, count=1) for text in texts]
    longest = max(tails, key=len, default="")
    room = "".join(blank[character == "."] for character in longest)
    return [text and text + room[len(tail) :] for text, tail in zip(texts, tails)]


def printed_columns(table: pd.DataFrame, blank: str) -> list[list[str]]:
    """`blank` holds two characters: a space as wide as a digit, and one as wide as a point."""
    decimals = _row_decimals(table)
    return [
        _in_line([_rounded(value, name, own) for value, own in zip(values, decimals)], blank)
        for name, values in table.items()
    ]


def bracketed_columns(table: pd.DataFrame, blank: str) -> dict[str, list[str]]:
    """For columns named (heading, statistic): "estimate (se)" or "estimate (lower, upper)"."""
    found = {}
    for heading in table.columns.unique(0):
        first, *others = printed_columns(pd.DataFrame(table[heading]), blank)
        widths = [max(map(len, column)) for column in others]
        cells = []
        for estimate, *inside in zip(first, *others):
            padded = (text.rjust(width, blank[0]) for text, width in zip(inside, widths))
            cells.append(estimate and f"{estimate} ({', '.join(padded)})")
        found[str(heading)] = cells
    return found
