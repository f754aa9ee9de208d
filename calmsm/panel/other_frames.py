"""Frames of other libraries, such as polars, pyarrow and DuckDB, read through narwhals."""

from typing import Any

import numpy as np
import pandas as pd

from calmsm.errors import DataError
from calmsm.panel.storage import Stored, hold


def collect(data: Any) -> Any:
    """A narwhals frame in memory; or a pandas frame, if that is what lies beneath."""
    import narwhals as nw

    frame = nw.from_native(data, pass_through=True)
    if not isinstance(frame, nw.DataFrame | nw.LazyFrame):
        raise DataError(f"data must be a pandas or polars DataFrame, not {type(data).__name__}.")
    eager = frame.collect() if isinstance(frame, nw.LazyFrame) else frame
    return eager.to_pandas() if eager.implementation.is_pandas_like() else eager


def hold_foreign(series: Any) -> Stored:
    """Plain numbers and times may share a numpy array's memory, so they are copied at once.

    No other type can change, and each is converted only if the analysis uses it.
    """
    import narwhals as nw

    dtype, name = series.dtype, series.name
    if dtype.is_integer() and dtype not in (nw.Int128, nw.UInt128):
        values = series.fill_null(0).to_numpy()
        if series.null_count():
            values = pd.arrays.IntegerArray(values, series.is_null().to_numpy())
        return hold(pd.Series(values, name=name, copy=False))
    if dtype.is_float() or dtype in (nw.Datetime, nw.Duration):
        column = pd.Series(series.to_numpy(), name=name, copy=False)
        if zone := getattr(dtype, "time_zone", None):
            column = column.dt.tz_localize("UTC").dt.tz_convert(zone)
        return hold(column)
    if dtype == nw.Object:
        # Results must pickle, which a polars column of Python objects does not.
        return Stored(_cells(series))
    return Stored((name, series.to_native()), _convert)


def _convert(named: tuple[str, Any]) -> pd.Series:
    import narwhals as nw

    name, native = named
    series = nw.from_native(native, series_only=True).alias(name)
    if series.implementation.is_pyarrow():
        return pd.Series(pd.arrays.ArrowExtensionArray(native), name=name)
    if series.dtype == nw.Enum:
        levels = series.dtype.categories
        return pd.Series(pd.Categorical(series.to_list(), levels, ordered=True), name=name)
    if series.dtype == nw.Boolean and not series.null_count():
        return pd.Series(series.to_numpy(), name=name)
    return _cells(series)


def _cells(series: Any) -> pd.Series:
    # As Python objects, long integers and decimals stay exact, and pyarrow is not needed.
    cells = np.fromiter(series.to_list(), dtype=object, count=len(series))
    return pd.Series(cells, dtype=object, name=series.name, copy=False)
