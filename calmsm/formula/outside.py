"""Vectors from outside the data that hold a value for each of its rows."""

from typing import Any

import numpy as np
import pandas as pd

from calmsm.errors import AlignmentWarning
from calmsm.formula.registry import Misuse, State
from calmsm.messages import warn
from calmsm.panel.alignment import get_vector
from calmsm.panel.table import Table
from calmsm.panel.values import Column

_ORDERED = (list, tuple, range, np.ndarray, pd.Series, pd.Index, pd.api.extensions.ExtensionArray)


def is_per_row(value: Any, table: Table) -> bool:
    is_flat = isinstance(value, _ORDERED) and getattr(value, "ndim", 1) == 1
    return is_flat and len(value) == len(table.frame) > 1


def line_up(value: Any, name: str, table: Table, state: State) -> Column:
    """A Series goes by its index, and any other vector by the order of the data's rows."""
    if "rows" not in state:
        if not isinstance(value, pd.Series):
            value = pd.Series(value, index=table.frame.index)
        column = table.read(get_vector(table.frame, value, name))
        state.update(rows=table.source, index=table.frame.index, column=column)
    elif state["rows"] is not table.source:
        fact = f"{name!r} is a vector from outside the data, with a value for each row of the fit"
        remedy = "Add it to the data as a column, and fit again."
        if not (
            np.array_equal(state["rows"], table.source) and state["index"].equals(table.frame.index)
        ):
            raise Misuse(f"{fact}, so it has none for other rows. {remedy}")
        warn(AlignmentWarning, f"{fact}. These rows are given the same values. {remedy}")
    return state["column"]
