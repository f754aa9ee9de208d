"""Finding the rows on which a comparison is decided by rounding error alone."""

import numpy as np

from calmsm.arrays import Bools, Floats
from calmsm.errors import FormulaWarning
from calmsm.messages import warn


def warn_of_rounding(term: str, rows: str) -> None:
    warn(
        FormulaWarning,
        f"{term} is decided by rounding error on {rows}, whose values all but equal what they are "
        "compared with, as 0.1 + 0.2 and 0.3 do. R compares them exactly too. Round both sides "
        "first, as in round(x, 6).",
    )


def all_but_equal(values: Floats, others: Floats) -> Bools:
    """Different, but alike to 11 digits, or the same number in single and double precision."""
    near = np.abs(values - others) < 1e-11 * np.abs(others)
    near |= (values == others.astype(np.float32)) | (others == values.astype(np.float32))
    # Whole numbers, such as long identifiers, are exact.
    return near & (values != others) & ((values != np.floor(values)) | (others != np.floor(others)))


def snapped(values: Floats, marks: Floats) -> Floats:
    """Each value, or the one of the ascending `marks` that it all but equals."""
    place, found = np.searchsorted(marks, values), values
    for step in (-1, 0) if len(marks) else ():
        mark = marks.take(place + step, mode="clip")
        found = np.where(all_but_equal(values, mark), mark, found)
    return found
