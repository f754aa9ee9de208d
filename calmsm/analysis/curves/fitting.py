"""The curves of a compiled formula under its weights, with their analytic variances."""

from dataclasses import dataclass, field, replace

import numpy as np

from calmsm.analysis.curves.compiler import CurveModel
from calmsm.analysis.curves.events import Events
from calmsm.arrays import Floats
from calmsm.engine.curves import Curve
from calmsm.engine.curves_variance import Covariance, risk_covariance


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
        curve = self.curves[group]
        values = curve.survival[curve.group.places(times)]
        return np.where(self.is_followed(group, times), values, np.nan)

    def covariance(self, one: int, other: int, times: Floats) -> Floats:
        if (one, other) not in self._covariances:
            pair = self.curves[one], self.curves[other]
            self._covariances[one, other] = risk_covariance(*pair, self.model.row_cluster)
        return self._covariances[one, other].at(times)
