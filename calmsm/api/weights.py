"""Weights: what fit_weights returns."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import pandas as pd

from calmsm.analysis.study import Study, study_of_weights
from calmsm.analysis.weights.compiler import Analysis
from calmsm.api.fitted_model import FittedModel
from calmsm.api.restrictions import LabelledRestrictions
from calmsm.api.weighted_rows import WeightedRows
from calmsm.display import balance_plots, weight_plots
from calmsm.display.summary import Summary
from calmsm.engine.weights import WeightEstimate
from calmsm.errors import CalmsmWarning
from calmsm.reporting import weight_tables
from calmsm.reporting.balance import balance_table
from calmsm.reporting.overlap import fitted_probabilities
from calmsm.reporting.term_labels import labelled_balance
from calmsm.reporting.weight_summary import summarise_weights

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Weights(WeightedRows):
    """Fitted weights, with the data and models behind them. Made by `fit_weights`; read-only.

    Examples
    --------
    >>> import calmsm
    >>> data, weights, fit = calmsm.datasets.example()
    >>> weights
    <Weights: calibrated, for treatment and censoring; ... rows of 500 patients>
    """

    __slots__ = ("_analysis", "_estimate", "_warnings")

    def __init__(self, analysis: Analysis, estimate: WeightEstimate) -> None:
        self._analysis = analysis
        self._estimate = estimate
        self._warnings: tuple[CalmsmWarning, ...] = ()

    def __repr__(self) -> str:
        analysis, follow = self._analysis, self._analysis.follow
        return (
            f"<Weights: {'not ' * (not analysis.spec.calibrate)}calibrated, for "
            f"{analysis.processes}; "
            f"{len(follow.reported):,} rows of {follow.grid.patients:,} patients>"
        )

    @property
    def weights(self) -> pd.Series:
        """The final weights, on the data's index and order; NaN on rows without a weight.

        Survey weights are not part of them: `fit_msm` multiplies those in.

        Examples
        --------
        >>> import calmsm
        >>> data, weights, fit = calmsm.datasets.example()
        >>> weights.weights.index.equals(data.index)
        True
        """
        return weight_tables.on_data(self._analysis.follow, self._estimate.weights[0], "weights")

    @property
    def initial(self) -> pd.Series:
        """The weights before calibration (after truncation), laid out as `weights`.

        Examples
        --------
        >>> import calmsm
        >>> data, weights, fit = calmsm.datasets.example()
        >>> bool(weights.initial[data["visit"] == 0].isna().all())
        True
        """
        return weight_tables.on_data(self._analysis.follow, self._estimate.initial[0], "initial")

    @property
    def models(self) -> Mapping[str, FittedModel]:
        """The fitted models, by the name of their argument; see `FittedModel`.

        Examples
        --------
        >>> import calmsm
        >>> data, weights, fit = calmsm.datasets.example()
        >>> list(weights.models)
        ['numerator', 'denominator', 'censoring']
        """
        described = weight_tables.fitted_models(self._analysis, self._estimate)
        return MappingProxyType({name: FittedModel(*each) for name, each in described.items()})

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
        return LabelledRestrictions(
            *weight_tables.label_restrictions(self._analysis, self._estimate)
        )

    def to_frame(self) -> pd.DataFrame:
        """Each factor of the weight, on the data's index.

        Returns
        -------
        pandas.DataFrame
            The models' cumulative ``treatment`` and ``censoring`` weights; ``initial``, which
            is their product unless it was truncated or supplied; the ``calibration`` factor;
            and ``weight``, which is ``initial`` times ``calibration``. With lists there is a
            column for each, such as ``censoring: switched``, and one for ``censoring_numerator``.

        Examples
        --------
        >>> import calmsm
        >>> data, weights, fit = calmsm.datasets.example()
        >>> weights.to_frame().columns.tolist()
        ['id', 'visit', 'treatment', 'censoring', 'initial', 'calibration', 'weight']
        """
        return weight_tables.weight_factors(self._analysis, self._estimate)

    def summary(self) -> Summary:
        """The weights by visit, before and after calibration, and how follow-up ended.

        Examples
        --------
        >>> import calmsm
        >>> data, weights, fit = calmsm.datasets.example()
        >>> weights.summary()
        Calibrated inverse probability weights...
        """
        return Summary(*summarise_weights(self._analysis, self._estimate))

    def balance(
        self, by_visit: bool = False, *, terms: str | None = None, process: str | None = None
    ) -> pd.DataFrame:
        """How far each term is from balance, without weights and with each set of weights.

        Parameters
        ----------
        by_visit : bool, default False
            A row per term and visit. Calibration zeroes the pooled values only.
        terms : str, optional
            A formula of other terms to check. A term is shown for each process on whose rows
            it is defined: ``lag(x)`` has no value on a baseline row, which censoring reads.
        process : str, optional
            Show only ``"treatment"`` or ``"censoring"``, or one from a list, such as
            ``"censoring: switched"``.

        Returns
        -------
        pandas.DataFrame
            ``process, term, unweighted, initial, calibrated``; also ``time`` by visit, and
            ``level`` where the treatment model has several linear predictors. Values are
            standardised mean differences, or correlations for a gaussian or ordinal treatment.
            A visit at which everyone has the same treatment gives NaN, as does ``calibrated``
            with ``calibrate=False``. If a numerator holds covariates, a last column
            ``in_numerator`` marks them: they are balanced only given themselves, their plain
            difference between the groups remains, and the MSM must adjust for them.

        Examples
        --------
        >>> import calmsm
        >>> data, weights, fit = calmsm.datasets.example()
        >>> weights.balance(terms="~ I(lag(x1)^2)").columns.tolist()
        ['process', 'term', 'unweighted', 'initial', 'calibrated']
        """
        return balance_table(self._analysis, self._estimate, by_visit, terms, process)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Box plots of the weights by visit, initial beside calibrated, on a log scale.

        With over 30 visits, lines and bands take the place of the boxes.

        Examples
        --------
        >>> import calmsm
        >>> data, weights, fit = calmsm.datasets.example()
        >>> weights.plot().get_xlabel()
        'visit'
        """
        follow, estimate = self._analysis.follow, self._estimate
        groups = {"initial": estimate.initial[0][follow.reported]}
        if self._analysis.spec.calibrate:
            groups["calibrated"] = estimate.weights[0][follow.reported]
        visit = follow.schedule.visit[follow.row[follow.reported]]
        return weight_plots.weights_by_visit(groups, visit, follow.schedule.labels, self._time, ax)

    def plot_balance(
        self,
        ax: "Axes | None" = None,
        *,
        by_visit: bool = False,
        terms: str | None = None,
        process: str | None = None,
        labels: Mapping[str, str] | None = None,
    ) -> "Axes":
        """A Love plot of `balance`, or with ``by_visit=True`` the worst term at each visit.

        Terms are put into words. `labels` gives your own: for a term as `balance` names it, or
        for a column wherever it occurs. A term that is ``in_numerator`` gets a remark and no marks.

        Examples
        --------
        >>> import calmsm
        >>> data, weights, fit = calmsm.datasets.example()
        >>> ax = weights.plot_balance(process="treatment", labels={"x1": "CD4 count"})
        >>> ax = weights.plot_balance(by_visit=True)
        """
        table = self.balance(by_visit, terms=terms, process=process)
        table = labelled_balance(table, labels, self._analysis.follow.table.names)
        if by_visit:
            return balance_plots.balance_over_time(table, self._time, ax)
        return balance_plots.love(table, ax)

    def plot_overlap(
        self, ax: "Axes | None" = None, *, level: Any = None, treatment: str | None = None
    ) -> "Axes":
        """The denominator's fitted chance of treatment, among the treated and the others.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
        level : optional
            Which level's chance, by default the second. For ``"sequential"`` it is the chance of
            that step among those who reach it. A dose shows its fitted mean, by thirds of dose.
        treatment : str, optional
            With several treatments, the column of the one to show; by default the first.

        Examples
        --------
        >>> import calmsm
        >>> data, weights, fit = calmsm.datasets.example()
        >>> weights.plot_overlap().get_xlabel()
        'Fitted chance of a0 = 1'
        """
        return weight_plots.overlap(
            *fitted_probabilities(self._analysis, self._estimate, level, treatment), ax
        )

    def _study(self) -> Study:
        return study_of_weights(self._analysis, self._estimate)

    @property
    def _keys(self) -> tuple[Any, Any]:
        return self._analysis.spec.id, self._analysis.spec.time

    @property
    def _time(self) -> str:
        is_renumbered = self._analysis.follow.schedule.renumbered
        return "visit number" if is_renumbered else str(self._analysis.spec.time or "")
