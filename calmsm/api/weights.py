"""Weights: what fit_weights returns."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import pandas as pd

from calmsm.analysis.weights.weighting import JointWeighting
from calmsm.api.fitted_weights import FittedWeights
from calmsm.reporting.weight_account import label_restrictions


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


class Weights(FittedWeights):
    """Fitted weights, with the data and models behind them. Made by `fit_weights`; read-only.

    Examples
    --------
    >>> import calmsm
    >>> data, weights, fit = calmsm.datasets.example()
    >>> weights
    <Weights: calibrated, for treatment and censoring; ... rows of 500 patients>
    """

    __slots__ = ()
    _weighting: JointWeighting

    def __repr__(self) -> str:
        study = self._study()
        return (
            f"<Weights: {'calibrated' if study.spec.calibrate else 'not calibrated'}, for "
            f"{study.processes}; {len(self._weighting.reported):,} rows of "
            f"{len(study.patient_codes):,} patients>"
        )

    @property
    def _analysis(self) -> JointWeighting:
        return self._weighting

    @property
    def restrictions(self) -> LabelledRestrictions:
        """The labelled matrix `K` and vector `l` of the restrictions ``K.T @ W = l``.

        Examples
        --------
        >>> import calmsm
        >>> data, weights, fit = calmsm.datasets.example()
        >>> weights.restrictions.l.index[:2].tolist()
        ['treatment: Intercept', 'treatment: lag(a0)']
        """
        return LabelledRestrictions(*label_restrictions(self._weighting))
