"""What fit_msm and fit_curves take as weights, and the rows that come with them."""

from abc import ABC, abstractmethod
from typing import Any

from calmsm.analysis.sample import Sample
from calmsm.errors import CalmsmError


class WeightedRows(ABC):
    """Fitted weights that bring their own data."""

    __slots__ = ()

    @abstractmethod
    def _sample(self) -> Sample: ...

    @property
    @abstractmethod
    def _keys(self) -> tuple[Any, Any]:
        """The `id` and `time` that they were fitted with."""


def own_sample(weights: WeightedRows, data: Any, id: Any, time: Any) -> Sample:
    own_id, own_time = weights._keys
    if data is not None or id not in (None, own_id) or time not in (None, own_time):
        raise CalmsmError(
            "Fitted weights bring their own data, id and time: leave those out. Add any columns "
            "that the analysis needs before the weights are fitted."
        )
    return weights._sample()
