"""The user's data, held so that neither side sees the other's later changes."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from calmsm.arrays import Floats, Ints
from calmsm.errors import DataError
from calmsm.messages import listing, suggestion
from calmsm.panel.other_frames import collect, hold_foreign
from calmsm.panel.storage import Stored, hold


@dataclass(frozen=True, eq=False)
class Frame:
    """A read-only snapshot. `frame[name]` and `to_pandas()` give columns in the user's types."""

    index: pd.Index
    columns: pd.Index
    stored: list[Stored]
    # Columns that the analysis reads without their rounding errors.
    tidied: dict[Any, pd.Series] = field(default_factory=dict)
    # The columns that have drawn a warning, which each does once.
    doubted: set[Any] = field(default_factory=set)

    def __len__(self) -> int:
        return len(self.index)

    def __getitem__(self, name: Any) -> pd.Series:
        return self.find(name).restore().set_axis(self.index).rename(name)

    def find(self, name: Any, argument: str = "the formula") -> Stored:
        if not pd.api.types.is_hashable(name) or isinstance(name, pd.Series):
            raise DataError(
                f"{argument} must be the name of a column, not a {type(name).__name__}."
            )
        if name in self.columns:
            places = np.atleast_1d(np.arange(len(self.columns))[self.columns.get_loc(name)])
            if len(places) > 1:
                raise DataError(f"The data have {len(places)} columns named {name!r}. Rename one.")
            return self.stored[places[0]]
        if name is not None and name in self.index.names:
            return hold(pd.Series(self.index.get_level_values(name), name=name))
        names = column_names(self)
        hint = suggestion(str(name), names) or f" The columns are {listing(names, 12)}."
        if len(names) == 1 or any(str(other).startswith("Unnamed: 1") for other in names):
            hint += (
                " If the file has another separator or title rows, read it with sep= or skiprows=."
            )
        raise DataError(f"There is no column {name!r}, which {argument} names.{hint}")

    def values(self, name: Any, argument: str = "the formula") -> pd.Series:
        """A column for the analysis to read: by position, and perhaps in a narrower type."""
        stored = self.find(name, argument)
        return self.tidied.get(name, stored.series)

    def with_tidied(self, name: Any, values: Floats) -> "Frame":
        return replace(self, tidied={**self.tidied, name: pd.Series(values, name=name)})

    def to_pandas(self, rows: Ints | None = None) -> pd.DataFrame:
        """A new pandas frame with every column, for all rows or those at these positions."""
        parts = {place: stored.restore(rows) for place, stored in enumerate(self.stored)}
        index = self.index if rows is None else self.index[rows]
        frame = pd.DataFrame(parts, pd.RangeIndex(len(index)), copy=rows is None)
        frame.index, frame.columns = index.copy(), self.columns.copy()
        return frame


def as_frame(data: Any) -> Frame:
    """From pandas, a dict of columns, or any frame that narwhals reads, such as polars'."""
    if isinstance(data, Frame):
        return data
    if isinstance(data, Mapping):
        try:
            data = pd.DataFrame(data)
        except ValueError as error:
            raise DataError(f"The dict is not a table of columns: {error}.") from error
    elif not isinstance(data, pd.DataFrame):
        data = collect(data)
    if len(data) == 0:
        raise DataError("The data frame is empty: it has no rows. Check the filter that made it.")
    if isinstance(data, pd.DataFrame):
        stored = [hold(series) for _, series in data.items()]
        return Frame(data.index.copy(deep=True), data.columns.copy(deep=True), stored)
    stored = [hold_foreign(series) for series in data.iter_columns()]
    return Frame(pd.RangeIndex(len(data)), pd.Index(data.columns), stored)


def column_names(frame: Frame) -> list[Any]:
    """The columns, and the named levels of the index, which serve as columns too."""
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    return [*frame.columns, *levels]


def get_series(frame: Frame, name: Any, argument: str = "the formula") -> pd.Series:
    """A column in the user's own type, on the user's index."""
    frame.find(name, argument)
    return frame[name]
