"""Matching a vector to the frame's rows, and noticing an index that has changed its meaning."""

from typing import Any

import numpy as np
import pandas as pd

from calmsm.arrays import Floats, Ints
from calmsm.errors import AlignmentWarning, DataError
from calmsm.messages import warn
from calmsm.panel.frame import Frame, column_names, take_rows

_ATTRIBUTE = "calmsm"


class Origin(str):
    """The rows that a Series of results was made for, kept in its `attrs`.

    pandas copies `attrs` at each step and writes them to files, so this passes for a short text.
    """

    labels: pd.Index
    keys: dict[Any, pd.Series]
    values: Floats

    def __deepcopy__(self, memo: Any) -> "Origin":
        return self

    def __reduce__(self) -> Any:
        return str, (str(self),)


def mark_origin(series: pd.Series, frame: Frame, keys: list[Any]) -> pd.Series:
    """`keys` are the columns that tell the frame's rows apart."""
    if keys:
        origin = Origin(f"made for rows known by {keys}")
        origin.labels = frame.index
        origin.values = series.to_numpy()
        origin.keys = {name: frame.find(name).series for name in keys}
        series.attrs[_ATTRIBUTE] = origin
    return series


def get_vector(frame: Frame, source: Any, argument: str) -> pd.Series:
    """A column by name, or a vector in the frame's row order. A Series is matched by index."""
    if isinstance(source, str):
        return frame.values(source, argument)
    if not isinstance(source, pd.Series):
        values = np.asarray(source)
        if values.shape != (len(frame),):
            hint = " Pass its .ipw_weights." if hasattr(source, "ipw_weights") else ""
            raise DataError(
                f"{argument} must be a column name or one value for each of the {len(frame):,} "
                f"rows; it is a {type(source).__name__} of shape {values.shape}.{hint}"
            )
        return pd.Series(values, name=argument)
    matched = source
    if not source.index.equals(frame.index):
        if not (source.index.is_unique and frame.index.isin(source.index).all()):
            raise DataError(
                f"The index of {argument} does not match the data's. Pass a Series on the data's "
                "index, or .to_numpy() if its values are in the data's row order."
            )
        matched = source.reindex(frame.index)
    if sign := _sign_of_mismatch(frame, source, matched):
        warn(
            AlignmentWarning,
            f"{argument} was matched to the data by its index, but {sign}. If the data were "
            "filtered, sorted or merged and then renumbered, as by reset_index(), rows get the "
            "values of other rows. Make it a column of the data before that step, and pass its "
            "name; or, if the match is right, pass .loc[data.index].to_numpy().",
        )
    return matched.rename(argument)


def _sign_of_mismatch(frame: Frame, source: pd.Series, matched: pd.Series) -> str | None:
    """The evidence, as a clause, that matching by index gave rows the values of other rows."""
    if matched.dtype.kind not in "iuf":
        return None
    given = matched.to_numpy(float, na_value=np.nan)
    origin = source.attrs.get(_ATTRIBUTE)
    if isinstance(origin, Origin) and (own := _own_rows(frame, origin)) is not None:
        labelled = _labelled_rows(frame, origin)
        if (labelled == own).all():
            return None
        # Truncated or rescaled since, the values still rise and fall with those they came from.
        original = np.append(origin.values, np.nan)
        fits_own = _rank_correlation(given, original[own])
        fits_label = _rank_correlation(given, original[labelled])
        moved = f"{(labelled != own).sum():,} of its labels now belong to other rows"
        return moved if fits_own < fits_label else None
    if _has_column(frame, source.name) and frame.values(source.name).dtype.kind in "iuf":
        column = frame.values(source.name).to_numpy(float, na_value=np.nan)
        if np.array_equal(column, given, equal_nan=True):
            return None
        if pd.Index(column).isin(source).all() and _rank_correlation(given, column) < 0.999:
            return f"its values then differ from those of column {source.name!r}"
    if len(source) > len(frame) and frame.index.equals(pd.RangeIndex(len(frame))):
        return f"it has {len(source):,} values, and the data have rows 0 to {len(frame) - 1:,}"
    return None


def _has_column(frame: Frame, name: Any) -> bool:
    return column_names(frame).count(name) == 1


def _labelled_rows(frame: Frame, origin: Origin) -> Ints:
    """The row that had each of the frame's labels when the Series was made; -1 if none had."""
    if origin.labels.equals(frame.index):
        return np.arange(len(frame))
    if origin.labels.is_unique and origin.labels.nlevels == frame.index.nlevels:
        return origin.labels.get_indexer(frame.index)
    return np.full(len(frame), -1)


def _own_rows(frame: Frame, origin: Origin) -> Ints | None:
    """Where each of the frame's rows stood when the Series was made; None if that is unknown."""
    if not all(_has_column(frame, name) for name in origin.keys):
        return None
    then = list(origin.keys.values())
    now = [frame.find(name).series for name in origin.keys]
    labelled = _labelled_rows(frame, origin)
    if labelled.min() >= 0 and all(take_rows(a, labelled).equals(b) for a, b in zip(then, now)):
        return labelled
    before = pd.MultiIndex.from_arrays(then)
    firsts = np.flatnonzero(~before.duplicated())
    found = before[firsts].get_indexer(pd.MultiIndex.from_arrays(now))
    return None if (found < 0).any() else firsts[found]


def _rank_correlation(first: Floats, second: Floats) -> float:
    """Missing values rank lowest. It is 0 if either vector is constant."""
    ranks = [pd.Series(values).rank(na_option="top").to_numpy() for values in (first, second)]
    return float(np.corrcoef(*ranks)[0, 1]) if all(np.ptp(rank) for rank in ranks) else 0.0
