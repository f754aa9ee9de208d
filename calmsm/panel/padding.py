"""Finding the empty rows that reshaping from wide to long leaves after dropout."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from calmsm.arrays import Bools, Floats
from calmsm.panel.frame import get_series
from calmsm.panel.table import Table
from calmsm.panel.variation import is_constant_within


def find_padding(
    table: Table, treatment: Collection[Any], covariates: Collection[Any], flags: Collection[Any]
) -> Bools:
    """A patient's trailing rows on which nothing that varies over time was recorded.

    With a treatment model only the columns of the formulas count. Without one there is no
    column that a visit must have, so all of the frame's columns do.
    """
    empty = ~table.is_first
    for name in treatment:
        empty &= np.isnan(_codes(table, name))
    visit = None
    for name in covariates if treatment else table.frame.columns.drop_duplicates(keep=False):
        if not empty.any():
            return empty
        if name in (table.id, table.time, *flags, *treatment):
            continue
        if visit is None:
            visit = pd.factorize(table.times)[0] + 1
        codes = _codes(table, name)
        if not (is_constant_within(codes, table.patient) or is_constant_within(codes, visit)):
            empty &= np.isnan(codes)
    if not treatment:
        empty &= table.frame.isna().any(axis=1).to_numpy()[table.source]
    recorded = np.bincount(table.patient, ~empty)[table.patient]
    return empty & (table.earlier(~empty) == recorded)


def _codes(table: Table, name: Any) -> Floats:
    """Floats that are equal where the cells are, and NaN where they are blank."""
    series = get_series(table.frame, name)
    if series.dtype.kind in "biuf":
        return series.to_numpy(dtype=float, na_value=np.nan)[table.source]
    codes, cells = pd.factorize(series.astype(str).where(series.notna()))
    blank = np.array([*(not cell.strip() for cell in cells), True])
    return np.where(blank[codes], np.nan, codes)[table.source]
