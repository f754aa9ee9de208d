"""An analysis as one function of how often each patient counts: first weights, then estimates.

Arrays have a row for each replicate. The point estimate is the one in which every count is 1.
"""

from dataclasses import dataclass
from typing import Protocol

from calmsm.arrays import Floats, Ints
from calmsm.engine.failure import Failures


class Weighting(Protocol):
    @property
    def rows(self) -> int:
        """How many rows it works through, which sets the size of a batch."""

    def weigh(self, counts: Floats) -> tuple[Floats, Failures]:
        """The weight of each of the estimator's rows, times its count and survey weight."""


class Estimator(Protocol):
    def replicate(self, weights: Floats, counts: Floats) -> tuple[tuple[Floats, ...], Failures]:
        """The arrays to keep of each replicate."""


@dataclass(frozen=True, eq=False)
class FixedWeights:
    """Weights that were made elsewhere, and the patient of each."""

    weights: Floats
    patient: Ints

    @property
    def rows(self) -> int:
        return len(self.weights)

    def weigh(self, counts: Floats) -> tuple[Floats, Failures]:
        return counts.take(self.patient, axis=1) * self.weights, {}


@dataclass(frozen=True, eq=False)
class Pipeline:
    """`cluster` is the unit that each patient is resampled with.

    The estimator's patients come first in it. Any that only the weighting uses follow them.
    """

    weighting: Weighting
    estimator: Estimator
    cluster: Ints
    # Patients of the data who have no part in the analysis. A jackknife deals them too.
    idle: int = 0

    def estimate(self, counts: Floats) -> tuple[tuple[Floats, ...], Failures]:
        weights, failures = self.weighting.weigh(counts)
        weights[list(failures)] = 1
        values, own = self.estimator.replicate(weights, counts)
        return values, {**own, **failures}
