"""The restrictions as the user sees them."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import pandas as pd


@dataclass(frozen=True, eq=False)
class LabelledRestrictions:
    """The restrictions ``K.T @ W = l``. It unpacks as ``K, l``.

    Attributes
    ----------
    K : pandas.DataFrame
        A column per restriction. First come the data's rows that have a weight, in the data's
        order; then the rows that are calibrated but not reported, under the index label of the
        patient's last row.
    l : pandas.Series
        What each weighted column total must be.
    W : pandas.Series
        The weight on each row of `K`, times the survey weight if there is one.
    reported : pandas.Series
        Whether a row of `K` is one of the data's.

    Examples
    --------
    >>> import calmsm, numpy as np
    >>> data, weights, fit = calmsm.datasets.example()
    >>> r = weights.restrictions
    >>> np.allclose(r.K.T @ r.W, r.l, atol=1e-6)
    True
    """

    K: pd.DataFrame
    l: pd.Series  # noqa: E741 (the paper's name)
    W: pd.Series
    reported: pd.Series

    def __iter__(self) -> Iterator[Any]:
        return iter((self.K, self.l))
