"""What a fitted MSM predicts: for given rows, and for the cohort under treatment regimes."""

from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any, Literal

import pandas as pd

from calmsm.analysis.msm.periods import periods_of
from calmsm.analysis.msm.predict import predict
from calmsm.analysis.msm.quantity import QuantityName
from calmsm.analysis.msm.regimes import Request, regime_table
from calmsm.api.doubts import Doubts
from calmsm.display.curve_plots import numbers_at_risk
from calmsm.display.regime_plots import mark_no_effect, regime_curves
from calmsm.inference.contrasts import ContrastKind
from calmsm.messages import check_flag
from calmsm.reporting.regime_lines import clock_of, counts_at_risk, from_the_start
from calmsm.reporting.table_labels import describe_curve_intervals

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
        contrast: ContrastKind | None = None,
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
        self,
        regimes: Mapping[str, Mapping[str, Any]],
        ax: "Axes | None" = None,
        *,
        at_risk: bool = True,
        **options: Any,
    ) -> "Axes":
        """Draw `predict_regimes`, whose options it takes, as curves with bands.

        Risk and survival start where follow-up does, and a visit's value stands at its end: if
        the first visit is 0, the axis is ``visit + 1``. Unless `at_risk` is False, the patients
        at risk in the data (a trial's clones, by strategy) are counted beneath them.

        Examples
        --------
        >>> import calmsm
        >>> data, weights, fit = calmsm.datasets.example()
        >>> fit.plot_regimes({"always": {"a0": 1}, "never": {"a0": 0}}).get_ylabel()
        'Mean y'
        """
        table = self.predict_regimes(regimes, **options)
        return self._draw_regimes(table, options.get("times"), check_flag("at_risk", at_risk), ax)

    def _draw_regimes(
        self, table: pd.DataFrame, times: Any, at_risk: bool, ax: "Axes | None"
    ) -> "Axes":
        outcome, labels = self._fitted.outcome, table.attrs
        what = labels["description"]
        if labels["contrast"]:
            what += f": {labels['contrast']} against {labels['reference']}"
        if labels["quantity"] == "mean" or table["regime"].is_unique:
            is_timed = times is not None or not outcome.study.schedule.is_single
            ax = regime_curves(table, labels["time"] * is_timed, what, ax)
        else:
            periods = periods_of(outcome, times, True)
            clock, steps = clock_of(outcome, periods), periods.is_timeless and times is None
            ax = regime_curves(from_the_start(table, clock), clock.name, what, ax, steps)
            if not labels["contrast"]:
                ax.set_ylim(max(ax.get_ylim()[0], 0), min(ax.get_ylim()[1], 1.02))
            if at_risk:
                numbers_at_risk(ax, "Number at risk", partial(counts_at_risk, outcome, clock))
        if labels["contrast"]:
            mark_no_effect(ax, float(labels["contrast"] == "ratio"))
        return ax
