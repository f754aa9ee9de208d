"""The coefficients of a fitted MSM and their uncertainty, under statsmodels' names."""

import pandas as pd

from calmsm.analysis.msm.fitting import EstimatedMSM
from calmsm.arrays import Floats
from calmsm.inference.intervals import Inference
from calmsm.inference.resampling import Resampled
from calmsm.reporting.table_labels import describe_errors, describe_intervals, labelled


class Coefficients:
    __slots__ = ("_fitted", "_inference", "_resampled")

    def __init__(
        self, fitted: EstimatedMSM, inference: Inference, resampled: Resampled | None = None
    ) -> None:
        self._fitted = fitted
        self._inference = inference
        self._resampled = resampled

    @property
    def _errors(self) -> str:
        return describe_errors(self._fitted.outcome, self.cov_type, self._resampled)

    def _labelled(self, table: pd.DataFrame, exponentiate: bool, alpha: float) -> pd.DataFrame:
        intervals = describe_intervals(self._inference, alpha)
        return labelled(table, self._fitted.outcome, exponentiate, self._errors, intervals)

    @property
    def _labels(self) -> list[str]:
        return self._fitted.outcome.regressors.labels

    @property
    def _transform(self) -> Floats:
        return self._fitted.outcome.regressors.basis.transform

    def _table(self, alpha: float = 0.05) -> pd.DataFrame:
        table = self._inference.linear(self._fitted.params, self._transform, alpha)
        return table.set_axis(self._labels)

    @property
    def params(self) -> pd.Series:
        """The estimates. Columns that were dropped as `aliased` are not among them.

        Examples
        --------
        >>> import calmsm
        >>> data, weights, fit = calmsm.datasets.example()
        >>> fit.params.index.tolist()
        ['Intercept', 'cum(a0)']
        """
        return pd.Series(self._transform @ self._fitted.params, self._labels)

    @property
    def bse(self) -> pd.Series:
        """The standard errors, of the kind that `cov_type` names.

        Examples
        --------
        >>> import calmsm, numpy as np
        >>> data, weights, fit = calmsm.datasets.example()
        >>> np.allclose(fit.bse**2, np.diag(fit.cov_params()))
        True
        """
        return pd.Series(self._inference.se(self._transform), self._labels)

    @property
    def tvalues(self) -> pd.Series:
        """Each estimate over its standard error.

        Examples
        --------
        >>> import calmsm, numpy as np
        >>> data, weights, fit = calmsm.datasets.example()
        >>> np.allclose(fit.tvalues, fit.params / fit.bse)
        True
        """
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values from the normal distribution; after a jackknife, from t.

        Examples
        --------
        >>> import calmsm
        >>> data, weights, fit = calmsm.datasets.example()
        >>> bool(fit.pvalues["cum(a0)"] < 0.001)
        True
        """
        return self._table()["p"].rename(None)

    @property
    def cov_type(self) -> str:
        """The kind of standard error: that of `fit_msm`, "bootstrap" or "jackknife".

        Examples
        --------
        >>> import calmsm
        >>> data, weights, fit = calmsm.datasets.example()
        >>> fit.cov_type
        'cr3'
        """
        return self._inference.cov_type

    @property
    def nobs(self) -> int:
        """The number of rows that were fitted.

        Examples
        --------
        >>> import calmsm
        >>> data, weights, fit = calmsm.datasets.example()
        >>> fit.nobs == int(weights.weights.count())
        True
        """
        return len(self._fitted.study.rows)

    @property
    def aliased(self) -> list[str]:
        """The columns that were dropped, as empty or as combinations of earlier ones.

        Examples
        --------
        >>> import calmsm
        >>> data, weights, fit = calmsm.datasets.example()
        >>> calmsm.fit_msm("y ~ a0 + I(1 - a0)", weights).aliased
        ['I(1 - a0)']
        """
        return self._fitted.outcome.regressors.aliased

    def cov_params(self) -> pd.DataFrame:
        """The covariance matrix of `params`.

        Examples
        --------
        >>> import calmsm
        >>> data, weights, fit = calmsm.datasets.example()
        >>> fit.cov_params().shape
        (2, 2)
        """
        covariance = self._transform @ self._inference.covariance @ self._transform.T
        return pd.DataFrame(covariance, self._labels, self._labels)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Lower and upper limits, in columns 0 and 1; percentiles after a bootstrap.

        After a jackknife they use the t distribution.

        Examples
        --------
        >>> import calmsm
        >>> data, weights, fit = calmsm.datasets.example()
        >>> bool((fit.conf_int()[0] < fit.params).all())
        True
        """
        table = self._labelled(self._table(alpha), False, alpha)
        return table[["lower", "upper"]].set_axis([0, 1], axis=1)

    def tidy(self, exponentiate: bool = False, *, alpha: float = 0.05) -> pd.DataFrame:
        """A row per coefficient. `exponentiate` acts on the estimate and its limits only.

        The table's ``attrs`` name its ``quantity``, ``direction``, ``errors`` and ``intervals``.

        Examples
        --------
        >>> import calmsm
        >>> data, weights, fit = calmsm.datasets.example()
        >>> fit.tidy().columns.tolist()
        ['term', 'estimate', 'se', 'statistic', 'p', 'lower', 'upper']
        """
        table = self._table(alpha).reset_index(names="term")
        return self._labelled(table, exponentiate, alpha)
