"""Resampled curves, kept at no more times than memory allows."""

from dataclasses import dataclass

import numpy as np

from calmsm.analysis.curves.compiler import CurveModel
from calmsm.analysis.curves.times import round_times
from calmsm.arrays import Floats, Ints
from calmsm.engine.curves import CurveReplicates
from calmsm.inference.resampling import Plan, Resampled, resample

KEPT_VALUES = 10_000_000


@dataclass(frozen=True, eq=False)
class ResampledCurves:
    """Replicates at some `places` of each curve: all of them, unless `times` says which."""

    model: CurveModel
    resampled: Resampled
    places: list[Ints]
    times: Floats | None

    def holds(self, times: Floats) -> bool:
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
        values = self._values(group, np.array([horizon]))[..., 0]
        return values[:, -1] + horizon * (1 - values[:, :-1].sum(axis=1))


def resample_curves(model: CurveModel, plan: Plan, times: Floats | None) -> ResampledCurves:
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
