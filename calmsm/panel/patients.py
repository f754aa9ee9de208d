"""Reading the column that says whose each row is. Its labels never pass through floats."""

from typing import Any

import numpy as np
import pandas as pd

from calmsm.arrays import Ints
from calmsm.errors import CodingWarning, DataError
from calmsm.messages import listing, warn
from calmsm.panel.columns import distinct_cells, without_dictionary
from calmsm.panel.labels import Describe
from calmsm.panel.storage import Stored
from calmsm.panel.stored_numbers import EXACT_INTEGERS, is_single, read_numbers

_EXACT_SINGLES = 2**24


def read_patients(name: Any, stored: Stored, describe: Describe) -> tuple[Ints, pd.Index]:
    """Each row's code, and the labels in ascending order."""
    series = without_dictionary(stored.series)
    if isinstance(series.dtype, pd.CategoricalDtype):
        series = series.astype(object)
    if isinstance(series.dtype, np.dtype) and series.dtype.kind in "iu":
        return _number_integers(series.to_numpy(), stored.dtype)
    if series.dtype.kind == "f":
        exact = _EXACT_SINGLES if is_single(series) else EXACT_INTEGERS
        patient, ids = pd.factorize(read_numbers(series), sort=True)
        _check_digits(name, ids, exact)
    elif series.dtype.kind in "iumM":
        patient, ids = pd.factorize(series, sort=True)
    else:
        patient, ids = _number_labels(name, series, describe)
    if (missing := patient < 0).any():
        raise DataError(
            f"Column {name!r} is missing on {describe(missing)}. "
            "Fill in the patient, or remove those rows."
        )
    return patient, pd.Index(ids)


def _number_integers(labels: Ints, dtype: Any) -> tuple[Ints, pd.Index]:
    if not (labels[1:] >= labels[:-1]).all():
        patient, ids = pd.factorize(labels, sort=True)
        return patient, pd.Index(ids, dtype)
    starts = np.append(0, np.flatnonzero(labels[1:] != labels[:-1]) + 1)
    patient = np.repeat(np.arange(len(starts)), np.diff(starts, append=len(labels)))
    return patient, pd.Index(labels[starts], dtype)


def _number_labels(name: Any, series: pd.Series, describe: Describe) -> tuple[Ints, pd.Index]:
    codes, cells = distinct_cells(series)
    tidy = pd.Index([str(cell).strip() for cell in cells], dtype=object)
    is_twin = tidy.duplicated(keep=False) & (tidy != "")
    labels = pd.Series(cells, dtype=object).where(tidy != "")
    if is_twin.any():
        raise DataError(
            f"Column {name!r} has labels that differ only by spaces or type: "
            f"{listing(labels[is_twin])}, on {describe(np.append(is_twin, False)[codes])}. "
            "Make them agree with .astype(str).str.strip()."
        )
    place, ids = pd.factorize(labels, sort=True)
    return np.append(place, -1)[codes], ids


def _check_digits(name: Any, ids: Any, exact: int) -> None:
    if (np.abs(ids) > exact).any():
        warn(
            CodingWarning,
            f"Column {name!r} holds labels above {exact:,} as floats, which have lost their last "
            "digits, so several patients may share one. Read it as text or integers, as with "
            f"dtype={{{name!r}: str}}.",
        )
