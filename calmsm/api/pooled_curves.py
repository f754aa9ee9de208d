"""PooledCurves: what pool returns for survival curves."""

from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from calmsm.analysis.curves.times import round_times
from calmsm.analysis.imputations import (
    check_curves,
    complete_df,
    describe_errors,
    on_shared_times,
    pool_tables,
    require_match,
)
from calmsm.api.curves import Curves
from calmsm.display import curve_plots
from calmsm.display.summary import Summary
from calmsm.inference.scales import Scale
from calmsm.messages import check_flag, choose
from calmsm.reporting.curve_lines import curve_lines
from calmsm.reporting.curve_summary import labelled

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class PooledCurves:
    """Survival curves pooled over imputed data sets. Made by `pool`; read-only.

    Its methods are those of `Curves`, but `times` is by default a few round ones. Risks, means
    and differences are pooled as they are, and ratios as logs.

    Examples
    --------
    >>> import calmsm
    >>> imputed = [{"time": [1, 2, 3, 4], "death": [1, second, 0, 0]} for second in (0, 1)]
    >>> pooled = calmsm.pool(calmsm.fit_curves("Surv(time, death) ~ 1", data=d) for d in imputed)
    >>> pooled.table(3)["risk"].round(3).tolist()
    [0.375]
    """

    __slots__ = ("_df_complete", "_fits", "_model", "_scale")

    def __init__(self, fits: list[Curves], df_complete: float | None) -> None:
        tables = [fit._tables for fit in fits]
        require_match("standard errors", [fit.cov_type for fit in fits])
        check_curves(tables)
        self._fits, self._model = fits, tables[0].model
        self._df_complete = complete_df(tables) if df_complete is None else float(df_complete)
        self._scale = tables[0].fitted.scale

    def __repr__(self) -> str:
        return f"<PooledCurves: {self._model.formula.text}; {len(self._fits):,} imputed data sets>"

    def table(
        self,
        times: Any = None,
        *,
        at_risk: Literal["unweighted", "weighted"] = "unweighted",
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Each group's risks, as in `Curves.table`. ``at_risk`` is a mean over the data sets."""
        times = self._times(times)
        tables = [fit.table(times, at_risk=at_risk, alpha=alpha) for fit in self._fits]
        pooled = self._pool(tables, "risk", self._scale, alpha)
        for name in ("at_risk", "survival"):
            pooled[name] = np.mean([table[name] for table in tables], axis=0)
        return pooled

    def contrast(
        self,
        reference: Any,
        times: Any = None,
        contrast: Literal["difference", "ratio"] = "difference",
        *,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Each other group's risk against that of `reference`, as in `Curves.contrast`."""
        times = self._times(times)
        tables = [fit.contrast(reference, times, contrast, alpha=alpha) for fit in self._fits]
        return self._pool(tables, "estimate", Scale("plain"), alpha)

    def restricted_mean(
        self,
        horizon: float,
        reference: Any = None,
        contrast: Literal["difference", "ratio"] | None = None,
        *,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """The mean time free of any event, as in `Curves.restricted_mean`."""
        tables = [f.restricted_mean(horizon, reference, contrast, alpha=alpha) for f in self._fits]
        return self._pool(tables, "estimate", Scale("plain"), alpha)

    def summary(self, times: Any = None, reference: Any = None, *, alpha: float = 0.05) -> Summary:
        """The pooled risks at `times`; with `reference`, also the differences from that group."""
        risks = self.table(times, alpha=alpha)
        facts = {
            "Formula": self._model.formula.text,
            "Standard errors": risks.attrs["errors"],
            "Limits of risks": risks.attrs["intervals"],
        }
        tables = {"Risk": labelled(risks.drop(columns="survival"), self._model, alpha)}
        if reference is not None:
            contrasts = self.contrast(reference, times, alpha=alpha)
            heading = f"Risk difference, {contrasts.attrs['direction']}"
            tables[heading] = labelled(contrasts, self._model, alpha)
        notes = ["Numbers at risk are means over the data sets, and are not weighted."]
        notes += filter(None, [self._model.events.note])
        return Summary("Pooled survival curves", facts, tables, notes)

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        quantity: Literal["risk", "survival"] = "risk",
        event: Any = None,
        bands: bool = True,
        alpha: float = 0.05,
    ) -> "Axes":
        """Draw the pooled curves with pointwise bands, as `Curves.plot` does."""
        shown = choose("quantity", quantity, ("risk", "survival"))
        each, names = zip(*(curve_lines(fit._tables, shown, event, alpha) for fit in self._fits))
        # Survival is then the estimate itself, and no longer its complement.
        scale = self._scale._replace(of="risk") if shown == "survival" else self._scale
        lines = {
            label: self._pool(
                on_shared_times([own[label] for own in each]), "estimate", scale, alpha
            )
            for label in each[0]
        }
        titles = curve_plots.Titles(self._model.time_name, names[0], "")
        return curve_plots.step_curves(lines, titles, check_flag("bands", bands), ax)

    def _times(self, times: Any) -> Any:
        models = [fit._tables.model for fit in self._fits]
        shortest = min(models, key=lambda model: min(ends[-1] for ends in model.ends))
        return round_times(shortest) if times is None else times

    def _pool(
        self, tables: list[pd.DataFrame], column: str, scale: Scale, alpha: float
    ) -> pd.DataFrame:
        table = pool_tables(tables, column, scale, self._df_complete, alpha)
        table.attrs["errors"] = describe_errors(len(self._fits), self._fits[0].cov_type)
        return table
