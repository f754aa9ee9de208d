"""Curves: what fit_curves returns."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import pandas as pd

from calmsm.analysis.curves.compiler import (
    CurveModel,
    compile_curves,
    grouping_terms,
    read_curve_formula,
)
from calmsm.analysis.curves.contrasts import GroupContrast, restricted_means, risk_contrasts
from calmsm.analysis.curves.fitting import EstimatedCurves, resample_curves
from calmsm.analysis.curves.tables import Tables
from calmsm.analysis.curves.times import as_recorded, read_times
from calmsm.analysis.study import Study
from calmsm.api.kept_warnings import keeps_warnings
from calmsm.checks.curve_warnings import check_groups
from calmsm.display import curve_plots
from calmsm.display.summary import Summary
from calmsm.errors import CalmsmError, CalmsmWarning
from calmsm.inference.resampling import Plan
from calmsm.messages import check_flag, choose
from calmsm.reporting.curve_lines import counts_at_risk, curve_lines
from calmsm.reporting.curve_summary import summarise_curves

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COUNTS = ("unweighted", "weighted")


class Curves:
    """Weighted survival curves. Made by `fit_curves`; read-only.

    The ``attrs`` of each table say which quantity it holds, which way a contrast runs, and how
    its standard errors and intervals were made.

    Examples
    --------
    >>> import calmsm
    >>> cohort = calmsm.datasets.simulate_hiv(100, seed=1)
    >>> calmsm.fit_curves("Surv(start, stop, death) ~ art", data=cohort, id="id")
    <Curves: Surv(start, stop, death) ~ art; robust standard errors>
    """

    __slots__ = ("_tables", "_warnings")

    def __init__(self, tables: Tables) -> None:
        self._tables = tables
        self._warnings: tuple[CalmsmWarning, ...] = ()

    def __repr__(self) -> str:
        return f"<Curves: {self._tables.model.formula.text}; {self.cov_type} standard errors>"

    @property
    def cov_type(self) -> str:
        """The kind of standard error: ``"robust"``, ``"bootstrap"`` or ``"jackknife"``."""
        replicates = self._tables.replicates
        return "robust" if replicates is None else replicates.resampled.kind

    @property
    def failures(self) -> int | None:
        """How many replicates failed (`summary` says why); None before resampling."""
        replicates = self._tables.replicates
        return None if replicates is None else replicates.resampled.failures

    def table(
        self,
        times: Any = None,
        *,
        at_risk: Literal["unweighted", "weighted"] = "unweighted",
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Each group's risk of each event by each time.

        Parameters
        ----------
        times : number or list, optional
            By default 0, and each time at which one of the group's intervals ends. A time past
            a group's follow-up gives NaN and a warning.
        at_risk : {"unweighted", "weighted"}
            Count the patients at risk, or add up their weights.
        alpha : float, default 0.05

        Returns
        -------
        pandas.DataFrame
            ``group, event, time, at_risk, risk, survival, se, lower, upper``. The last three are
            of ``risk``. ``survival`` is the chance of no event of any kind.

        Examples
        --------
        >>> import calmsm
        >>> data = {"time": [1, 2, 3, 4], "death": [1, 0, 1, 0]}
        >>> calmsm.fit_curves("Surv(time, death) ~ 1", data=data).table([1, 3])["risk"].tolist()
        [0.25, 0.625]
        """
        weighted = choose("at_risk", at_risk, _COUNTS) == "weighted"
        return self._tables.risks(
            None if times is None else self._tables.at(times), weighted, alpha
        )

    def contrast(
        self,
        reference: Any,
        times: Any = None,
        contrast: Literal["difference", "ratio"] = "difference",
        *,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Each other group's risk minus, or over, that of the `reference` group.

        Standard errors allow for patients or clusters that are in both groups. `times` is as in
        `table`; by default it stops where the first of the two groups' follow-up ends.

        Returns
        -------
        pandas.DataFrame
            ``group, event, time, estimate, se, lower, upper``.

        Examples
        --------
        >>> import calmsm
        >>> data = {"time": [1, 2, 2, 2], "death": [1, 0, 0, 0], "arm": ["a", "a", "b", "b"]}
        >>> curves = calmsm.fit_curves("Surv(time, death) ~ arm", data=data)
        >>> curves.contrast("b", times=2)["estimate"].tolist()
        [0.5]
        """
        tables = self._tables
        against = GroupContrast.read(tables.model.labels, reference, contrast)
        return risk_contrasts(tables, against, None if times is None else tables.at(times), alpha)

    def restricted_mean(
        self,
        horizon: float,
        reference: Any = None,
        contrast: Literal["difference", "ratio"] | None = None,
        *,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """The mean time free of any event from 0 to `horizon`: the area under the survival curve.

        With `reference`, each other group's mean minus (the default) or over that group's.

        Returns
        -------
        pandas.DataFrame
            ``group, horizon, estimate, se, lower, upper``.

        Examples
        --------
        >>> import calmsm
        >>> data = {"time": [1, 2, 3, 4], "death": [1, 0, 1, 0]}
        >>> curves = calmsm.fit_curves("Surv(time, death) ~ 1", data=data)
        >>> curves.restricted_mean(4)["estimate"].tolist()
        [2.875]
        """
        against, kind = None, "difference" if contrast is None else contrast
        if reference is not None:
            against = GroupContrast.read(self._tables.model.labels, reference, kind)
        elif contrast is not None:
            raise CalmsmError(
                "contrast has no effect without reference, the group to compare with."
            )
        return restricted_means(self._tables, horizon, against, alpha)

    def summary(self, times: Any = None, reference: Any = None, *, alpha: float = 0.05) -> Summary:
        """The risks at `times` (by default a few round ones), and how they were estimated.

        With `reference`, also the risk differences from that group.

        Examples
        --------
        >>> import calmsm
        >>> data = {"time": [1, 2, 3, 4], "death": [1, 0, 1, 0]}
        >>> calmsm.fit_curves("Surv(time, death) ~ 1", data=data).summary()
        Survival curves...
        """
        return Summary(*summarise_curves(self._tables, times, reference, alpha))

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        quantity: Literal["risk", "survival"] = "risk",
        event: Any = None,
        bands: bool = True,
        at_risk: Literal["unweighted", "weighted"] | None = "unweighted",
        alpha: float = 0.05,
    ) -> "Axes":
        """Draw the curves from time 0, with pointwise bands and the numbers at risk beneath.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Make its figure with ``layout="constrained"``, to leave room for the numbers.
        quantity : {"risk", "survival"}
            With competing events, survival is the chance of none of them.
        event : optional
            Draw the risk of this event only.
        bands : bool, default True
        at_risk : {"unweighted", "weighted", None}
            As in `table`. None leaves the numbers out.
        alpha : float, default 0.05

        Examples
        --------
        >>> import calmsm
        >>> data = {"time": [1, 2, 3, 4], "death": [1, 0, 1, 0]}
        >>> calmsm.fit_curves("Surv(time, death) ~ 1", data=data).plot().get_ylabel()
        'Risk of death'
        """
        model, shown = self._tables.model, choose("quantity", quantity, ("risk", "survival"))
        weighted = at_risk is not None and choose("at_risk", at_risk, _COUNTS) == "weighted"
        lines, what = curve_lines(self._tables, shown, event, alpha)
        terms = grouping_terms(model.formula.parts[0])
        titles = curve_plots.Titles(model.time_name, what, terms[0].text if len(terms) == 1 else "")
        ax = curve_plots.step_curves(lines, titles, check_flag("bands", bands), ax)
        if at_risk is not None:
            heading = "Weight at risk" if weighted else "Number at risk"
            curve_plots.numbers_at_risk(ax, heading, lambda at: counts_at_risk(model, at, weighted))
        return ax

    def report(
        self,
        path: str | PathLike[str],
        *,
        title: str = "Survival curves",
        times: Any = None,
        reference: Any = None,
        labels: Mapping[str, str] | None = None,
        alpha: float = 0.05,
    ) -> Path:
        """Write the whole analysis as one HTML file, as `MSMResults.report` does.

        `times` and `reference` are those of `summary`.

        Examples
        --------
        >>> import calmsm, tempfile
        >>> data = {"time": [1, 2, 3, 4], "death": [1, 0, 1, 0]}
        >>> curves = calmsm.fit_curves("Surv(time, death) ~ 1", data=data)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     curves.report(f"{folder}/supplement.html").name
        'supplement.html'
        """
        # A report shows a Trial, whose module imports this one.
        from calmsm.api.curve_report import report_curves

        return report_curves(self, path, title, times, reference, labels, alpha)

    def bootstrap(
        self,
        replicates: int = 2500,
        *,
        seed: Any = None,
        n_jobs: int | None = None,
        progress: bool = True,
        times: Any = None,
    ) -> "Curves":
        """Resample patients or clusters, and refit the weights and the curves.

        Parameters
        ----------
        replicates, seed, n_jobs, progress
            As in `MSMResults.bootstrap`. A bare weight vector is held fixed.
        times : list, optional
            Keep the replicates at these times only. By default they are kept at every event
            time, or at evenly spread ones if that would take over 80 MB. Tables then show those
            times by default, and asking for another runs the same replicates again.

        Returns
        -------
        Curves
            New curves, with bootstrap standard errors and percentile intervals.

        Examples
        --------
        >>> import calmsm
        >>> data = {"time": [1, 2, 3, 4], "death": [1, 0, 1, 0]}
        >>> curves = calmsm.fit_curves("Surv(time, death) ~ 1", data=data)
        >>> curves.bootstrap(20, seed=1, progress=False).cov_type
        'bootstrap'
        """
        return self._resample(Plan.bootstrap(replicates, seed, n_jobs, progress), times)

    def jackknife(
        self,
        groups: int = 100,
        *,
        seed: Any = None,
        n_jobs: int | None = None,
        progress: bool = True,
        times: Any = None,
    ) -> "Curves":
        """Deal patients or clusters into groups, and refit everything without each in turn.

        The arguments are those of `MSMResults.jackknife`, and `times` is as in `bootstrap`.

        Examples
        --------
        >>> import calmsm
        >>> data = {"time": [1, 2, 3, 4], "death": [1, 0, 1, 0]}
        >>> curves = calmsm.fit_curves("Surv(time, death) ~ 1", data=data)
        >>> curves.jackknife(seed=1, progress=False).cov_type
        'jackknife'
        """
        return self._resample(Plan.jackknife(groups, seed, n_jobs, progress), times)

    @keeps_warnings
    def _resample(self, plan: Plan, times: Any) -> "Curves":
        model = self._tables.model
        kept = None if times is None else as_recorded(model, read_times(times))
        return Curves(Tables(self._tables.fitted, resample_curves(model, plan, kept)))


def curves_of_model(model: CurveModel, conf_type: str = "logit") -> Curves:
    fitted = EstimatedCurves.of(model, conf_type)
    check_groups(fitted)
    return Curves(Tables(fitted))


def curves_of_study(study: Study, formula: str) -> Curves:
    """For results that bring their own rows and write their own formula, as a trial does."""
    return curves_of_model(compile_curves(read_curve_formula(formula), study))
