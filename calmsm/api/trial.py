"""Trial: what emulate_trial returns."""

from collections.abc import Mapping
from functools import partial
from os import PathLike
from pathlib import Path
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, Literal

import pandas as pd

from calmsm.analysis.study import Study
from calmsm.analysis.trial.compiler import TrialAnalysis
from calmsm.analysis.trial.study import study_for_curves, study_of_trial
from calmsm.api.curves import Curves, curves_of_study
from calmsm.api.fitted_model import FittedModel
from calmsm.api.kept_warnings import keeps_warnings
from calmsm.api.weighted_rows import WeightedRows
from calmsm.display import balance_plots, weight_plots
from calmsm.display.summary import Summary
from calmsm.display.trial_plots import by_strategy
from calmsm.engine.trial.estimate import TrialEstimate
from calmsm.errors import CalmsmError, CalmsmWarning
from calmsm.reporting import trial_tables
from calmsm.reporting.term_labels import labelled_balance
from calmsm.reporting.trial_balance import trial_balance
from calmsm.reporting.trial_summary import summarise_trial

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Process = Literal["treatment", "censoring"]


class Trial(WeightedRows):
    """An emulated trial's clones and their weights. Made by `emulate_trial`; read-only.

    `fit_msm` and `fit_curves` take it as their weights. There, history functions work within a
    clone, and the patient with all their clones is the unit of every standard error.

    Examples
    --------
    >>> import calmsm
    >>> trial = calmsm.emulate_trial(
    ...     calmsm.datasets.simulate_trial(500, visits=4, seed=1), id="id", time="visit",
    ...     event="death", strategies={"at once": 1, "never": 0}, assignment="initiation",
    ...     denominator="art ~ log(cd4) + age", censoring="dropout ~ art + log(cd4) + age",
    ... )
    >>> trial
    <Trial: 'at once', 'never'; per-protocol; ... rows of ... clones of 500 patients>
    >>> trial.summary()
    Emulated target trial...
    >>> trial.balance().columns.tolist()
    ['strategy', 'process', 'term', 'unweighted', 'initial', 'calibrated']
    >>> rows = trial.data.assign(weight=trial.weights)
    >>> trial.curves().contrast("never", times=4).shape[0]
    1
    """

    __slots__ = ("_analysis", "_estimate", "_warnings")

    def __init__(self, analysis: TrialAnalysis, estimate: TrialEstimate) -> None:
        self._analysis = analysis
        self._estimate = estimate
        self._warnings: tuple[CalmsmWarning, ...] = ()

    def __repr__(self) -> str:
        protocol = self._analysis.protocol
        names = ", ".join(map(repr, protocol.names))
        return f"<Trial: {names}; {protocol.estimand}; {self._study().size}>"

    @property
    def data(self) -> pd.DataFrame:
        """A new frame of the clones' rows, by patient, trial, strategy and follow-up.

        It has the original columns, ``strategy``, ``trial`` (the time of entry) and ``followup``
        (from 0). The row on which a clone deviates is not its own.
        """
        return self._analysis.rows.table.frame.to_pandas()

    @property
    def weights(self) -> pd.Series:
        """The final weights, on the index of `data`.

        Their mean is 1 in each strategy at each follow-up. Survey weights are not part of them:
        `fit_msm` and `curves` multiply those in.
        """
        values = trial_tables.final_weights(self._analysis, self._estimate)
        return trial_tables.on_clones(self._analysis, values, "weights")

    @property
    def initial(self) -> pd.Series:
        """The weights that ``calibrate=False`` gives, laid out as `weights`."""
        values = trial_tables.initial_weights(self._analysis, self._estimate)
        return trial_tables.on_clones(self._analysis, values, "initial")

    @property
    def models(self) -> Mapping[str, FittedModel]:
        """The models, as fitted to the original rows, by the name of their argument."""
        described = trial_tables.fitted_models(self._analysis, self._estimate)
        return MappingProxyType({name: FittedModel(*each) for name, each in described.items()})

    def to_frame(self) -> pd.DataFrame:
        """Each factor of the weight, on the index of `data`.

        Returns
        -------
        pandas.DataFrame
            The row's keys; the cumulative inverse chances of ``treatment`` and of each cause of
            ``censoring``; ``initial``, their product over its mean; the ``calibration`` factor;
            and ``weight``, which is ``initial`` times ``calibration``.
        """
        return trial_tables.weight_factors(self._analysis, self._estimate)

    def summary(self) -> Summary:
        """The protocol; and for each strategy, how its clones ended and how they are weighted."""
        return Summary(*summarise_trial(self._analysis, self._estimate))

    @keeps_warnings
    def curves(self) -> Curves:
        """Each strategy's weighted risk curve, in which time is ``followup + 1``.

        With one event it is Kaplan-Meier's, and with several Aalen-Johansen's. Its standard
        errors take the weights as known; its `bootstrap` and `jackknife` refit them.
        """
        return curves_of_study(*study_for_curves(self._analysis, self._estimate))

    def balance(
        self, by_visit: bool = False, *, terms: str | None = None, process: Process | None = None
    ) -> pd.DataFrame:
        """How far the clones that stay in a step are from all who were at risk in it.

        Parameters
        ----------
        by_visit : bool, default False
            A row for each step, with its follow-up in ``time``. Otherwise the steps are averaged,
            each by its number at risk.
        terms : str, optional
            A formula of other terms to check, read on the original rows.
        process : {"treatment", "censoring"}, optional
            Show only the adherence steps, or the dropout steps.

        Returns
        -------
        pandas.DataFrame
            ``strategy, process, term, unweighted, initial, calibrated``. A value is the stayers'
            mean after the step, less the mean of those at risk before it, over the term's SD on
            the modelled rows. ``calibrated`` is NaN with ``calibrate=False``.
        """
        return trial_balance(self._analysis, self._estimate, by_visit, terms, process)

    def plot(self, ax: "Axes | None" = None, *, strategy: Any = None) -> "Axes":
        """Box plots of the weights by follow-up, in a panel for each strategy, or for one.

        The panels take the place of `ax`, and the first is returned.
        """
        analysis, groups = self._analysis, {"initial": self.initial.to_numpy()}
        if analysis.spec.calibrate:
            groups["calibrated"] = self.weights.to_numpy()
        table, panels = analysis.rows.table, {}
        followup = table.times.astype(int)
        labels = pd.RangeIndex(followup.max() + 1)
        for arm in trial_tables.chosen_arms(analysis, strategy):
            own = analysis.rows.arm[table.patient] == arm
            values = {name: each[own] for name, each in groups.items()}
            draw = partial(weight_plots.weights_by_visit, values, followup[own], labels, "followup")
            panels[analysis.protocol.names[arm]] = draw
        return by_strategy(panels, ax, 2.4)

    def plot_balance(
        self,
        ax: "Axes | None" = None,
        *,
        by_visit: bool = False,
        terms: str | None = None,
        process: Process | None = None,
        strategy: Any = None,
        labels: Mapping[str, str] | None = None,
    ) -> "Axes":
        """Love plots of `balance`, or with ``by_visit=True`` the worst term at each follow-up.

        The panels are laid out as in `plot`, and `labels` is as in `Weights.plot_balance`.
        """
        table, panels = self.balance(by_visit, terms=terms, process=process), {}
        table, height = labelled_balance(table, labels, self._analysis.cohort.table.names), 2.8
        for arm in trial_tables.chosen_arms(self._analysis, strategy):
            name = self._analysis.protocol.names[arm]
            own = table[table["strategy"] == name].drop(columns="strategy").reset_index(drop=True)
            if len(own) and by_visit:
                panels[name] = partial(balance_plots.balance_over_time, own, "followup")
            elif len(own):
                panels[name] = partial(balance_plots.love, own)
                height = max(height, balance_plots.love_height(own))
        if not panels:
            raise CalmsmError("There is no balance to plot: no step has a term to balance.")
        return by_strategy(panels, ax, height)

    def plot_overlap(self, ax: "Axes | None" = None, *, strategy: Any = None) -> "Axes":
        """The fitted chance of treatment, among the treated and the others.

        It shows the rows on which a clone could deviate, from any strategy or from one.
        """
        probabilities = trial_tables.fitted_probabilities(self._analysis, self._estimate, strategy)
        return weight_plots.overlap(*probabilities, ax)

    def report(
        self, path: str | PathLike[str], *, title: str = "Emulated target trial", **options: Any
    ) -> Path:
        """Write the trial and its `curves` as one HTML file, with the options of `Curves.report`.

        For resampled intervals, or an outcome other than the event, report the bootstrapped curves
        or the result of `fit_msm` instead.
        """
        return self.curves().report(path, title=title, **options)

    def _study(self) -> Study:
        return study_of_trial(self._analysis, self._estimate)

    @property
    def _keys(self) -> tuple[Any, Any]:
        return self._analysis.spec.id, "followup"
