"""Weights: what fit_weights returns."""

from calmsm.analysis.weights.compiler import Analysis
from calmsm.analysis.weights.weighting import JointWeighting
from calmsm.api.fitted_weights import FittedWeights
from calmsm.api.restrictions import LabelledRestrictions
from calmsm.reporting.weight_account import label_restrictions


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
    def _analysis(self) -> Analysis:
        return self._weighting.analysis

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
