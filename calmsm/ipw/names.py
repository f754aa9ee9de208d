"""The ways in which a script from R names a column."""

from typing import Any

import pandas as pd

from calmsm.errors import DataError, FormulaError
from calmsm.formula.scope import agree, capture
from calmsm.formula.syntax import parse
from calmsm.panel.frame import Frame, column_names, get_series
from calmsm.panel.table import sort_rows


def column_name(given: Any, frame: Frame, argument: str) -> Any:
    """From "art", "d$art" or d["art"]. The last two must hold the data's own values."""
    names = column_names(frame)
    if isinstance(given, pd.Series):
        if given.name not in names or not agree(given, get_series(frame, given.name)):
            raise DataError(
                f"{argument} is a Series named {given.name!r}, but the data have no such column "
                "with those values. Add it to the data, and pass its name."
            )
        return given.name
    if not isinstance(given, str) or given in names:
        return given
    try:
        node = parse(given)
    except FormulaError:
        return given
    if node.kind != "name":
        return given
    if node.owner is not None:
        (column,) = capture(node).values()
        column.check(sort_rows(frame))
    return node.value
