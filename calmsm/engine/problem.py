"""A weighting analysis as arrays: all that is left once formulas and pandas are done."""

from dataclasses import dataclass

from calmsm.arrays import Bools, Floats, Ints
from calmsm.engine.restrictions import RestrictionColumns
from calmsm.models.regression import Regression
from calmsm.panel.grid import Grid


@dataclass(frozen=True, eq=False)
class WeightModel:
    """A regression, and the kind of its rows that gives each grid row a factor (-1: none).

    A censoring model's factor comes from the row before. Its numerator is also needed on
    each row itself and at baseline: `state_place` covers the patients, then the grid.
    """

    name: str
    regression: Regression
    place: Ints
    state_place: Ints | None = None


@dataclass(frozen=True, eq=False)
class Supplied:
    """The user's own log weights, and the latest row at or before each row that has one."""

    log_weights: Floats
    anchor: Ints


@dataclass(frozen=True, eq=False)
class WeightProblem:
    grid: Grid
    # (numerator, denominator) for each component of the treatment's density.
    treatment: list[tuple[WeightModel, WeightModel]]
    # For each level of a categorical treatment, the patients who have it on a modelled row.
    levels: Bools
    censoring: WeightModel | None
    censoring_numerator: WeightModel | None
    restrictions: RestrictionColumns
    reported: Ints
    survey: Floats | None
    supplied: Supplied | None
    truncate: tuple[float, float] | None
    calibrate: bool
    penalty: float | None

    @property
    def models(self) -> list[WeightModel]:
        every = [
            *(m for pair in self.treatment for m in pair),
            self.censoring,
            self.censoring_numerator,
        ]
        return [model for model in every if model is not None]
