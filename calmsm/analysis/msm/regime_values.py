"""Reading what a regime sets a column to, as a value for each visit after baseline."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from calmsm.errors import CalmsmError, DataError, ExtrapolationWarning
from calmsm.messages import listing, warn
from calmsm.panel.columns import read_column
from calmsm.panel.values import Column, Factor, as_factor, as_numbers, is_missing
from calmsm.panel.visits import Schedule


def planned_values(schedule: Schedule, regime: str, column: str, value: Any) -> Column:
    """In the type of the observed column."""
    what, visits = f"The regime {regime!r} sets {column!r} to", schedule.labels[1:]
    if callable(value):
        raise CalmsmError(f"{what} a function. Regimes that react to covariates are not supported.")
    cells = list(value) if pd.api.types.is_list_like(value) else [value] * len(visits)
    if isinstance(value, Mapping):
        cells = [value.get(label) for label in visits]
    if len(cells) != len(visits):
        raise DataError(
            f"{what} {len(cells)} values. Give one, or one for each of the {len(visits)} visits "
            f"after baseline ({listing(visits, quote=False)})."
        )
    given = read_column(pd.Series(cells, name=column, dtype=object), lambda rows: "the regime")
    if is_missing(given).any():
        raise DataError(f"{what} a missing value. Give a value for every visit after baseline.")
    if isinstance(observed := schedule.table.column(column), Factor):
        return _as_levels_of(observed, given, what)
    if (numbers := as_numbers(given)) is None:
        raise DataError(f"{what} text, but the column holds numbers.")
    least, most = np.nanmin(observed), np.nanmax(observed)
    if numbers.min() < least or numbers.max() > most:
        warn(ExtrapolationWarning, f"{what} a value outside the data's, {least:g} to {most:g}.")
    return numbers


def _as_levels_of(observed: Factor, given: Column, what: str) -> Factor:
    codes = as_factor(given).with_levels(observed.levels).codes
    if (numbers := as_numbers(given)) is not None and observed.level_numbers is not None:
        codes = observed.codes_of(numbers)
    if (codes < 0).any():
        raise DataError(f"{what} a value that is not among its levels, {listing(observed.levels)}.")
    return replace(observed, codes=codes)
