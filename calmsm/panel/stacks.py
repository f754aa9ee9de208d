"""Noticing imputed data sets that lie in one file, as mice, Stata, SAS and SPSS write them."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from calmsm.arrays import Ints
from calmsm.errors import ClusteringWarning
from calmsm.messages import warn
from calmsm.panel.frame import Frame, column_names, sampled_columns, take_rows

_WRITTEN_BY_SOFTWARE = re.compile(r"\.imp|_mi_m|_mj|_?imputation_", re.IGNORECASE)
_LIKELY_NAME = re.compile(
    r"[\W_]*(imp|imputation|imputed|impute|mi)[\W_]*(n|no|nr|num|number|id|index|m|set)?[\W_]*",
    re.IGNORECASE,
)
_ROW_NUMBERS = (".id", "_mi_id")
_MOST_COPIES = 1_000
_SAMPLE = 300
_VARIED = 10


class Stack(NamedTuple):
    """Column `name` numbers the copies, from 1. Copy 0, if there is one, is the original data."""

    name: Any
    sizes: pd.Series

    @property
    def advice(self) -> str:
        """What the data are, and how to analyse them."""
        name = self.name
        has_original = self.sizes.index[0] == 0 and len(self.sizes) > 1
        copies = self.sizes.iloc[1:] if has_original else self.sizes
        text = (
            f"Column {name!r} seems to number {len(self.sizes):,} copies of the data, as in a file "
            "of stacked imputations. Run the whole analysis on each copy, and combine the fits by "
            f"Rubin's rules: calmsm.pool([analyse(copy) for m, copy in data.groupby({name!r})])."
        )
        if has_original:
            text += (
                f" If copy 0 is the data before imputation, first keep data[data[{name!r}] > 0]."
            )
        if has_original and name == "_mi_m" and copies.max() < self.sizes.iloc[0]:
            text += " The copies hold only some patients: in Stata, first run mi convert flong."
        return text


def warn_if_stacked(frame: Frame, time: Any = None) -> None:
    """Copies that pass for patients, or for visits, hide the uncertainty of the imputation."""
    if (stack := find_stack(frame, time)) is not None:
        warn(
            ClusteringWarning,
            f"All {len(frame):,} rows are analysed as one data set, so that a patient may count "
            f"several times and the estimates seem too precise. {stack.advice}",
        )


def stack_advice(frame: Frame) -> str | None:
    """The remedy for any refusal that stacked imputations would explain."""
    stack = find_stack(frame)
    return None if stack is None else stack.advice


def find_stack(frame: Frame, time: Any = None) -> Stack | None:
    """By its values; or by its name, where they might as well be those of visits."""
    names = column_names(frame)
    if any(names.count(name) == 1 and frame.values(name).is_unique for name in _ROW_NUMBERS):
        return None
    for name in names:
        is_written = _WRITTEN_BY_SOFTWARE.fullmatch(str(name))
        if (is_written or _LIKELY_NAME.fullmatch(str(name))) and names.count(name) == 1:
            # A flag such as `imputed` or `mi` is common, and a stack reaches copy 2.
            if not (is_written or _may_number_copies(frame.values(name))):
                continue
            sizes = _sizes(frame, name)
            if 1 < len(sizes) <= _MOST_COPIES and (is_written or _share_a_column(frame, name)):
                return Stack(name, sizes)
    ends = np.array([0, len(frame) - 1])
    for name, series in sampled_columns(frame, ends, "iu"):
        first, last = series.to_numpy(float, na_value=np.nan)
        if name == time or first not in (0, 1) or np.isnan(last):
            continue
        places = _aligned(frame.values(name), int(last - first) + 1)
        if places is not None and _differ_as_imputations(frame, name, places):
            return Stack(name, _sizes(frame, name))
    return None


def _may_number_copies(values: pd.Series) -> bool:
    return values.dtype.kind != "b" and not (values.dtype.kind in "iuf" and values.max() < 2)


def _sizes(frame: Frame, name: Any) -> pd.Series:
    sizes = frame.values(name).value_counts(sort=False)
    return sizes[sizes > 0].sort_index(key=lambda labels: labels != 0, kind="stable")


def _share_a_column(frame: Frame, name: Any) -> bool:
    """Whether the last two copies have the same varied values in some column, in any order."""
    copy = frame.values(name)
    sizes = _sizes(frame, name).iloc[-2:]
    if sizes.nunique() > 1:
        return False
    one, other = (np.flatnonzero(copy.isin([label])) for label in sizes.index)
    for (_, first), (_, second) in zip(sampled_columns(frame, one), sampled_columns(frame, other)):
        counts = first.astype(str).value_counts().sort_index()
        if len(counts) >= _VARIED and counts.equals(second.astype(str).value_counts().sort_index()):
            return True
    return False


def _aligned(copy: pd.Series, count: int) -> Ints | None:
    """Some rows of each copy, side by side, if copies follow one another or take turns."""
    if not 3 <= count <= _MOST_COPIES or len(copy) % count or len(copy) < _VARIED * count:
        return None
    size = len(copy) // count
    some = np.arange(0, size, size // _SAMPLE + 1)
    number = np.arange(count)[:, None]
    for places in (number * size + some, number + some * count):
        found = (
            take_rows(copy, places.ravel()).to_numpy(float, na_value=np.nan).reshape(places.shape)
        )
        if (found == found[0, 0] + number).all():
            return np.asarray(places)
    return None


def _differ_as_imputations(frame: Frame, name: Any, places: Ints) -> bool:
    """Whether every column is the same in all copies, but for some cells that are drawn anew.

    A flag that changes for a few patients is as likely to be a treatment over visits, so there
    must be a measurement that was imputed, or no difference at all.
    """
    is_identical = True
    is_imputed = False
    is_varied = False
    for other, series in sampled_columns(frame, places.ravel()):
        if other == name:
            continue
        codes = pd.factorize(series.astype(str) if series.dtype.kind == "O" else series)[0] + 1
        codes = codes.reshape(places.shape)
        changes = codes[1:] != codes[:-1]
        is_fixed = ~changes.any(axis=0)
        if is_fixed.mean() < 0.3:
            return False
        counts = np.bincount(codes[0, is_fixed])
        is_measured = bool(np.count_nonzero(counts) >= _VARIED and counts.max() < counts.sum() / 2)
        is_varied |= is_measured
        is_identical &= bool(is_fixed.all())
        if is_measured and (~is_fixed).sum() >= 3 and changes[:, ~is_fixed].mean() > 0.7:
            is_imputed = True
    return is_imputed or (is_identical and is_varied)
