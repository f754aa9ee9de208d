"""Fitted curves with their kind of standard error, and the table of their risks."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from calmsm.analysis.curves.compiler import CurveModel
from calmsm.analysis.curves.fitting import EstimatedCurves, ResampledCurves
from calmsm.analysis.curves.times import as_recorded, at_risk, read_times, warn_past_follow_up
from calmsm.arrays import Floats
from calmsm.inference.intervals import Estimate, check_alpha
from calmsm.inference.scales import Scale


class Reading(NamedTuple):
    """Times as they were asked for and as the data record them, and the replicates at them."""

    shown: Floats
    times: Floats
    replicates: ResampledCurves | None


@dataclass(frozen=True, eq=False)
class Tables:
    """Makes tables whose errors come from the `replicates`, or are analytic if there are none."""

    fitted: EstimatedCurves
    replicates: ResampledCurves | None = None

    @property
    def model(self) -> CurveModel:
        return self.fitted.model

    @property
    def errors(self) -> str:
        if self.replicates is None:
            return f"robust (clustered by {self.model.unit}; weights taken as known)"
        return self.replicates.resampled.describe(self.model.unit, self.model.study.refit)

    def at_own_times(self, *groups: int) -> Reading:
        """Time 0 and the ends of the groups' intervals, while all of them are followed."""
        ends = [self.model.ends[group] for group in groups]
        last = min(each[-1] for each in ends)
        if self.replicates is not None and self.replicates.times is not None:
            ends = [self.replicates.times, np.array([last])]
        times = np.unique(np.concatenate([[0.0], *ends]))
        return Reading(times[times <= last], times[times <= last], self.replicates)

    def at(self, times: Any) -> Reading:
        """Times that the user asked for. Those past the end of follow-up draw a warning."""
        shown = read_times(times)
        recorded = as_recorded(self.model, shown)
        warn_past_follow_up(self.model, recorded)
        return Reading(shown, recorded, self.replicates and self.replicates.holding(recorded))

    def risk(self, group: int, reading: Reading) -> Estimate:
        """By cause and time."""
        _, times, replicates = reading
        risk = self.fitted.risks(group, times)
        if replicates is None:
            return Estimate(risk, self.fitted.covariance(group, group, times))
        return replicates.resampled.estimate(risk, replicates.risks(group, times))

    def risks(self, asked: Reading | None, weighted: bool, alpha: float) -> pd.DataFrame:
        """Every group's rows; at its own times, unless others were `asked` for."""
        alpha = check_alpha(alpha)
        scale = self.fitted.scale
        parts = []
        for group in range(len(self.model.groups)):
            reading = asked or self.at_own_times(group)
            risk = self.risk(group, reading)
            columns = {
                "time": reading.shown,
                "at_risk": at_risk(self.model, group, reading.times, weighted),
                "risk": risk.value,
                "survival": self.fitted.survival(group, reading.times),
                **self.uncertainty(risk, scale, alpha, [group]),
            }
            parts.append(self.rows(group, risk.value.shape, columns))
        counted = "weighted" if weighted else "unweighted"
        return self.joined(parts, scale, alpha, quantity="risk", at_risk=counted)

    def uncertainty(
        self, estimate: Estimate, scale: Scale, alpha: float, groups: list[int]
    ) -> dict[str, Floats]:
        """The columns that follow an estimate; NaN if any of its `groups` lies in one cluster."""
        if any(self.model.is_lone[group] for group in groups):
            estimate = replace(estimate, value=estimate.value * np.nan)
        return estimate.columns(alpha, scale)

    def rows(self, group: int, shape: tuple[int, ...], columns: dict[str, Any]) -> pd.DataFrame:
        """One group's rows, from arrays by cause and time."""
        event = np.repeat(np.arange(shape[0]), shape[1])
        keys = {
            "group": pd.Categorical.from_codes(np.full(len(event), group), self.model.labels),
            "event": pd.Categorical.from_codes(event, self.model.events.labels),
        }
        values = {name: np.broadcast_to(each, shape).ravel() for name, each in columns.items()}
        return pd.DataFrame({**keys, **values})

    def joined(
        self, parts: list[pd.DataFrame], scale: Scale, alpha: float, **meaning: str | None
    ) -> pd.DataFrame:
        """The groups' rows as one table, whose `attrs` say what it holds."""
        table = pd.concat(parts, ignore_index=True)
        table["group"] = table["group"].cat.set_categories([p["group"].iat[0] for p in parts])
        is_bootstrap = self.replicates is not None and self.replicates.resampled.kind == "bootstrap"
        intervals = "percentiles" if is_bootstrap else scale.describe()
        table.attrs = {**meaning, "errors": self.errors, "intervals": intervals, "alpha": alpha}
        return table
