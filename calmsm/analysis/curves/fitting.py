"""The curves of a compiled formula under its weights, with their variances or replicates."""

from dataclasses import dataclass, field, replace

import numpy as np

from calmsm.analysis.curves.compiler import CurveModel, Events
from calmsm.analysis.curves.times import round_times
from calmsm.arrays import Floats, Ints
from calmsm.engine.curves import Curve, CurveReplicates
from calmsm.engine.curves_variance import Covariance, risk_covariance
from calmsm.inference.resampling import Plan, Resampled, resample
from calmsm.inference.scales import Scale

KEPT_VALUES = 10_000_000


@dataclass(frozen=True, eq=False)
class EstimatedCurves:
    """Groups go by their numbers. A covariance is worked out when it is first needed."""

    model: CurveModel
    curves: list[Curve]
    conf_type: str
    _covariances: dict[tuple[int, int], Covariance] = field(default_factory=dict)

    @classmethod
    def of(cls, model: CurveModel, conf_type: str) -> "EstimatedCurves":
        curves = [group.estimate(model.study.weights) for group in model.groups]
        return cls(model, curves, conf_type)

    @property
    def scale(self) -> Scale:
        """As in R, `conf_type` transforms the survival, unless events compete."""
        return Scale(self.conf_type, "survival" if len(self.model.events.labels) == 1 else "risk")

    def of_any_event(self) -> "EstimatedCurves":
        """The same curves, with all the causes as one."""
        model = self.model
        events = Events(np.minimum(model.events.status, 1), ["any"])
        groups = [replace(g, status=events.status[g.rows], causes=1) for g in model.groups]
        return self.of(replace(model, events=events, groups=groups), self.conf_type)

    def is_followed(self, group: int, times: Floats) -> Floats:
        return times <= self.model.ends[group][-1]

    def risks(self, group: int, times: Floats) -> Floats:
        """A row for each cause; NaN past the group's follow-up."""
        curve = self.curves[group]
        return np.where(
            self.is_followed(group, times), curve.risks[:, curve.group.places(times)], np.nan
        )

    def survival(self, group: int, times: Floats) -> Floats:
        """Free of any event; NaN past the group's follow-up."""
        curve = self.curves[group]
        values = curve.survival[curve.group.places(times)]
        return np.where(self.is_followed(group, times), values, np.nan)

    def covariance(self, one: int, other: int, times: Floats) -> Floats:
        """Of two groups' risks, by cause and time."""
        if (one, other) not in self._covariances:
            pair = self.curves[one], self.curves[other]
            self._covariances[one, other] = risk_covariance(*pair, self.model.row_cluster)
        return self._covariances[one, other].at(times)


@dataclass(frozen=True, eq=False)
class ResampledCurves:
    """Replicates at some `places` of each curve: all of them, unless `times` says which."""

    model: CurveModel
    resampled: Resampled
    places: list[Ints]
    times: Floats | None

    def holds(self, times: Floats) -> bool:
        """Whether every curve's replicates were kept at these times."""
        pairs = zip(self.model.groups, self.places)
        return all(np.isin(group.places(times), kept).all() for group, kept in pairs)

    def holding(self, times: Floats) -> "ResampledCurves":
        """These replicates; run again from their seed if they were not kept at these times."""
        if self.holds(times):
            return self
        return resample_curves(self.model, self.resampled.plan, times)

    def in_detail(self) -> "ResampledCurves":
        """These replicates at as many times as there is room for, as a plot needs them."""
        plan = self.resampled.plan
        most = _affordable_times(self.model, plan.scheme.replicates)
        if self.times is None or (most is not None and len(most) <= len(self.times)):
            return self
        return resample_curves(self.model, plan, most)

    def _values(self, group: int, times: Floats) -> Floats:
        column = self.places[group].searchsorted(self.model.groups[group].places(times))
        return self.resampled.values[group][..., column]

    def risks(self, group: int, times: Floats) -> Floats:
        """By replicate, cause and time."""
        return self._values(group, times)[:, :-1]

    def restricted_means(self, group: int, horizon: float) -> Floats:
        """By replicate."""
        values = self._values(group, np.array([horizon]))[..., 0]
        return values[:, -1] + horizon * (1 - values[:, :-1].sum(axis=1))


def resample_curves(model: CurveModel, plan: Plan, times: Floats | None) -> ResampledCurves:
    """Keep the replicates at `times`, or by default at as many as there is room for."""
    if times is None:
        times = _affordable_times(model, plan.scheme.replicates)
    places: list[Ints]
    if times is None:
        places = [np.arange(len(group.times) + 1) for group in model.groups]
    else:
        # Places at time 0 and at the ends of follow-up, so that a plot needs no other.
        wanted = np.concatenate([times, [0], [ends[-1] for ends in model.ends]])
        places = [np.unique(group.places(wanted)) for group in model.groups]
    pipeline = model.study.pipeline(CurveReplicates(model.groups, places), model.cluster)
    return ResampledCurves(model, resample(pipeline, plan), places, times)


def _affordable_times(model: CurveModel, replicates: int) -> Floats | None:
    """Those of a summary, and others spread among the event times; None if all fit."""
    room = KEPT_VALUES // (replicates * (len(model.events.labels) + 1))
    if sum(len(group.times) for group in model.groups) <= room:
        return None
    times = np.unique(np.concatenate([group.times for group in model.groups]))
    count = max(room // len(model.groups), 2)
    return np.union1d(times[np.linspace(0, len(times) - 1, count).astype(int)], round_times(model))
