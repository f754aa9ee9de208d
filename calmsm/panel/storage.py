"""Private copies of columns, in as little memory as holds their values exactly."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from calmsm.arrays import Ints

_FIRST_ROWS = 1_000


@dataclass(frozen=True, eq=False)
class Stored:
    """A column by position, which `load` converts to pandas when it is first used."""

    cells: Any
    load: Callable[[Any], pd.Series] | None = None
    # The user's type, if `series` has a narrower one.
    dtype: Any = None

    @cached_property
    def series(self) -> pd.Series:
        return self.cells if self.load is None else self.load(self.cells)

    def restore(self, rows: Ints | None = None) -> pd.Series:
        series = self.series if rows is None else take_rows(self.series, rows)
        return series if self.dtype is None else series.astype(self.dtype)


def take_rows(series: pd.Series, rows: Ints) -> pd.Series:
    return pd.Series(series.array.take(rows), dtype=series.dtype, name=series.name, copy=False)


def hold(series: pd.Series) -> Stored:
    """A copy: even under copy-on-write, a column may share its memory with a numpy array."""
    dtype, name = series.dtype, series.name
    if isinstance(dtype, np.dtype):
        values = series.to_numpy()
        if (narrow := _narrow(values)) is not None:
            return Stored(pd.Series(narrow, name=name, copy=False), dtype=dtype)
        copy = values.astype(dtype.newbyteorder("="))
        return Stored(pd.Series(copy, dtype=copy.dtype, name=name, copy=False))
    if isinstance(dtype, pd.ArrowDtype) and dtype.kind in "iufmM":
        import pyarrow  # type: ignore[import-untyped]

        chunks = series.array.__arrow_array__().chunks
        return Stored(pd.Series(pyarrow.concat_arrays(chunks), dtype=dtype, name=name))
    return Stored(pd.Series(series.array.copy(), name=name, copy=False))


def _narrow(values: np.ndarray) -> np.ndarray | None:
    """Whole numbers in the smallest type that holds them; None if there is none smaller."""
    if values.dtype.kind not in "iuf":
        return None
    for part in (values[:_FIRST_ROWS], values):
        least, most = float(part.min(initial=0)), float(part.max(initial=0))
        fitting = [kind for kind in (np.int8, np.int16, np.int32) if _holds(kind, least, most)]
        if not fitting or np.dtype(fitting[0]).itemsize >= values.itemsize:
            return None
        narrow = part.astype(fitting[0])
        if values.dtype.kind == "f" and not (narrow == part).all():
            return None
    return narrow


def _holds(kind: Any, least: float, most: float) -> bool:
    return np.iinfo(kind).min <= least and most <= np.iinfo(kind).max
