"""What fit_msm and fit_curves take as weights, and the rows that come with them."""

from abc import ABC, abstractmethod
from typing import Any

from calmsm.analysis.study import Study, study_of_vector
from calmsm.errors import CalmsmError, ClusteringWarning
from calmsm.formula.design import only_argument
from calmsm.formula.terms import Formula
from calmsm.messages import warn


class WeightedRows(ABC):
    """Fitted weights that bring their own data."""

    __slots__ = ()

    @abstractmethod
    def _study(self) -> Study: ...

    @property
    @abstractmethod
    def _keys(self) -> tuple[Any, Any]:
        """The `id` and `time` that they were fitted with."""


def _own_study(weights: WeightedRows, data: Any, id: Any, time: Any) -> Study:
    own_id, own_time = weights._keys
    if data is not None or id not in (None, own_id) or time not in (None, own_time):
        raise CalmsmError(
            "Fitted weights bring their own data, id and time: leave those out. Add any columns "
            "that the analysis needs before the weights are fitted."
        )
    return weights._study()


def read_study(formula: Formula, weights: Any, data: Any, id: Any, time: Any, drop: bool) -> Study:
    if isinstance(weights, WeightedRows):
        return _own_study(weights, data, id, time)
    if data is None:
        raise CalmsmError("Pass the Weights from fit_weights, or a vector or column with data=.")
    assert formula.response is not None
    clusters = [only_argument(node) for node in formula.parts[0].special("cluster")]
    has_intervals = formula.response.is_call("Surv") and len(formula.response.args) == 3
    if id is None and (has_intervals or time is not None) and clusters:
        id = clusters[0].value if clusters[0].kind == "name" else None
    elif id is None and has_intervals:
        warn(
            ClusteringWarning,
            "Each row of Surv(start, stop, event) counts as a patient. If patients have several "
            "rows, pass id= or add cluster(id), so that standard errors allow for it.",
        )
    return study_of_vector(data, weights, id, time, drop, bool(clusters) or has_intervals)
