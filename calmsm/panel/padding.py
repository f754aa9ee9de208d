"""Finding the empty rows that reshaping from wide to long leaves after dropout."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from calmsm.arrays import Bools, Floats
from calmsm.errors import DataError
from calmsm.panel.columns import distinct_cells, read_level
from calmsm.panel.stored_numbers import read_numbers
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
        empty &= _is_blank(table, name)
    visit = None
    if not treatment:
        covariates = table.frame.columns.drop_duplicates(keep=False)
    for name in covariates:
        if not empty.any():
            return empty
        if name in (table.id, table.time, *flags, *treatment):
            continue
        if visit is None:
            visit = pd.factorize(table.times)[0] + 1
        codes = _codes(table, name)
        if not (is_constant_within(codes, table.patient) or is_constant_within(codes, visit)):
            empty &= np.isnan(codes)
    if not treatment and empty.any():
        empty &= np.logical_or.reduce([_is_blank(table, name) for name in covariates])
    recorded = np.bincount(table.patient, ~empty)[table.patient]
    return empty & (table.earlier(~empty) == recorded)


def _is_blank(table: Table, name: Any) -> Bools:
    dtype = table.frame.values(name).dtype
    if isinstance(dtype, np.dtype) and dtype.kind in "biu":
        return np.zeros(len(table), dtype=bool)
    return np.isnan(_codes(table, name))


def _codes(table: Table, name: Any) -> Floats:
    """Floats that are equal where the cells are, and NaN where they are blank."""
    series = table.frame.values(name)
    if series.dtype.kind in "biuf":
        values = read_numbers(series)
    else:
        try:
            codes, cells = distinct_cells(series)
        except DataError:
            # Lists, which no formula can read, do not mark a visit.
            return np.zeros(len(table))
        blank = np.array([*(read_level(cell) is None for cell in cells), True])
        values = np.where(blank[codes], np.nan, codes)
    return values if table.is_whole else values[table.source]
