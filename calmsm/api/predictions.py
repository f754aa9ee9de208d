"""What a fitted MSM predicts: for given rows, and for the cohort under treatment regimes."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Literal

import pandas as pd

from calmsm.analysis.msm.predict import predict
from calmsm.analysis.msm.quantity import QuantityName
from calmsm.analysis.msm.regime_errors import Contrast
from calmsm.analysis.msm.regimes import Request, regime_table
from calmsm.api.doubts import Doubts
from calmsm.diagnostics.table_labels import describe_curve_intervals
from calmsm.display import plots

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Predictions(Doubts):
    __slots__ = ()

    def predict(self, data: Any = None, *, which: Literal["mean", "linear"] = "mean") -> pd.Series:
        """The model's mean on each row, on the data's index; NaN where a term is missing.

        Parameters
        ----------
        data : DataFrame, optional
            By default the fitted rows. History functions need each patient's earlier rows.
        which : {"mean", "linear"}
            The mean, or the linear predictor. A Cox model's "mean" is the hazard ratio against
            a row on which every column is 0.

        Examples
        --------
        >>> import calmsm, pandas as pd
        >>> data, weights, fit = calmsm.datasets.example()
        >>> fit.predict(pd.DataFrame({"id": 1, "visit": [0, 1, 2], "a0": 1})).notna().tolist()
        [False, True, True]
        """
        return predict(self._fitted, data, which)

    def predict_regimes(
        self,
        regimes: Mapping[str, Mapping[str, Any]],
        *,
        reference: str | None = None,
        contrast: Contrast | None = None,
        quantity: QuantityName | None = None,
        times: Any = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """The outcome at each visit had everyone followed a regime, averaged over the cohort.

        Parameters
        ----------
        regimes : dict
            For each regime, the columns that it sets after baseline: a constant, a list with a
            value per visit, or a dict by visit. History functions are computed anew.
        reference : str, optional
            Report each other regime against this one.
        contrast : {"difference", "ratio"}, default "difference"
        quantity : {"mean", "risk", "survival"}, optional
            The mean at the visit, the cumulative risk through it, or the chance of no event.
            Risk is the default for a Cox model, and for a binomial outcome that ends follow-up
            (pooled logistic). With ``competing=`` it is the cumulative incidence, and survival is
            free of both events.
        times : number or list, optional
            Only these times, on the scale of the result's ``time``. One past the end of
            follow-up gives NaN and a warning.
        alpha : float, default 0.05

        Returns
        -------
        pandas.DataFrame
            ``regime, time, estimate, se, lower, upper``. Errors come from the delta method, with
            the cohort's baseline covariates taken as fixed, or from the replicates of `bootstrap`
            or `jackknife`. The table's ``attrs`` give a ``description`` of the quantity, the
            ``direction`` of a contrast, and how the ``intervals`` were made.

        Examples
        --------
        >>> import calmsm
        >>> data, weights, fit = calmsm.datasets.example()
        >>> regimes = {"always": {"a0": 1}, "never": {"a0": 0}}
        >>> fit.predict_regimes(regimes, reference="never").shape
        (10, 6)
        """
        request = Request(regimes, reference, contrast, quantity, times, alpha)
        table = regime_table(self._fitted, self.cov_type, self._resampled, request)
        intervals = describe_curve_intervals(self._inference, alpha, table.attrs["scale"])
        table.attrs.update(errors=self._errors, intervals=intervals)
        return table

    def plot_regimes(
        self, regimes: Mapping[str, Mapping[str, Any]], ax: "Axes | None" = None, **options: Any
    ) -> "Axes":
        """Draw `predict_regimes`, whose options it takes, as curves with bands.

        Examples
        --------
        >>> import calmsm
        >>> data, weights, fit = calmsm.datasets.example()
        >>> fit.plot_regimes({"always": {"a0": 1}, "never": {"a0": 0}}).get_ylabel()
        'Mean y'
        """
        table = self.predict_regimes(regimes, **options)
        what = table.attrs["description"]
        if table.attrs["contrast"]:
            what += f": {table.attrs['contrast']} against {table.attrs['reference']}"
        return plots.regime_curves(table, table.attrs["time"], what, ax)
