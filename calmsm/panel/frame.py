"""Accepting the user's data frame, and vectors that go with it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from calmsm.errors import DataError
from calmsm.messages import listing, suggestion


def as_frame(data: Any) -> pd.DataFrame:
    """A private pandas copy, so that neither side sees the other's later changes."""
    if isinstance(data, pd.DataFrame):
        # From pandas 3 a shallow copy is private too, as either side copies when it writes.
        frame = data.copy(deep=int(pd.__version__.partition(".")[0]) < 3)
    elif type(data).__module__.startswith("polars") and hasattr(data, "lazy"):
        frame = pd.DataFrame(
            {column.name: _from_polars(column) for column in data.lazy().collect()}
        )
    elif isinstance(data, Mapping):
        frame = pd.DataFrame(data, copy=True)
    else:
        raise DataError(f"data must be a pandas or polars DataFrame, not {type(data).__name__}.")
    if len(frame) == 0:
        raise DataError("The data frame is empty: it has no rows. Check the filter that made it.")
    frame.attrs = {}
    return frame


def _from_polars(column: Any) -> Any:
    # polars' own to_pandas needs pyarrow, which its users may not have.
    if hasattr(column.dtype, "categories") and type(column.dtype).__name__ == "Enum":
        return pd.Categorical(column.to_list(), column.dtype.categories.to_list(), ordered=True)
    exact = column.dtype.is_integer() and column.null_count() == 0
    return column.to_numpy().copy() if exact or column.dtype.is_float() else column.to_list()


def column_names(frame: pd.DataFrame) -> list[Any]:
    """The columns, and the named levels of the index, which serve as columns too."""
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    return [*frame.columns, *levels]


def get_series(frame: pd.DataFrame, name: Any, argument: str = "the formula") -> pd.Series:
    if not pd.api.types.is_hashable(name) or isinstance(name, pd.Series):
        raise DataError(f"{argument} must be the name of a column, not a {type(name).__name__}.")
    if name in frame.columns:
        series = frame[name]
        if isinstance(series, pd.DataFrame):
            raise DataError(f"The data have {series.shape[1]} columns named {name!r}. Rename one.")
        return series
    if name is not None and name in frame.index.names:
        return pd.Series(frame.index.get_level_values(name), name=name)
    names = column_names(frame)
    hint = suggestion(str(name), names) or f" The columns are {listing(names, 12)}."
    if len(names) == 1:
        hint += " If the file has another separator or title rows, read it with sep= or skiprows=."
    raise DataError(f"There is no column {name!r}, which {argument} names.{hint}")


def get_vector(frame: pd.DataFrame, source: Any, argument: str) -> pd.Series:
    """A column by name, or a vector in the frame's row order. A Series is matched by index."""
    if isinstance(source, str):
        return get_series(frame, source, argument)
    if not isinstance(source, pd.Series):
        values = np.asarray(source)
        if values.shape != (len(frame),):
            raise DataError(
                f"{argument} must be a column name or one value for each of the {len(frame):,} "
                f"rows; it is a {type(source).__name__} of shape {values.shape}."
                + " Pass its .ipw_weights."
                * hasattr(source, "ipw_weights")
            )
        return pd.Series(values, name=argument)
    if not source.index.equals(frame.index):
        if not (source.index.is_unique and frame.index.isin(source.index).all()):
            raise DataError(
                f"The index of {argument} does not match the data's. Pass a Series on the data's "
                "index, or .to_numpy() if its values are in the data's row order."
            )
        source = source.reindex(frame.index)
    return source.rename(argument)
