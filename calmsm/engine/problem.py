"""A weighting analysis as arrays: all that is left once formulas and pandas are done."""

from dataclasses import dataclass
from typing import Literal

from calmsm.arrays import Floats, Ints
from calmsm.engine.process import Process, Terms, WeightModel
from calmsm.panel.grid import Grid

Penalty = float | Literal["auto"]


@dataclass(frozen=True, eq=False)
class Supplied:
    """The user's own log weights, and the latest row at or before each row that has one."""

    log_weights: Floats
    anchor: Ints
    # Whether every row that treatment or dropout bears on has one, so no denominator is needed.
    is_complete: bool


@dataclass(frozen=True, eq=False)
class WeightProblem:
    """The weight is the product of the processes' factors. Target rows start at `first_target`."""

    grid: Grid
    first_target: int
    processes: list[Process]
    reported: Ints
    survey: Floats | None
    supplied: Supplied | None
    truncate: tuple[float, float] | None
    calibrate: bool
    penalty: Penalty | None

    @property
    def models(self) -> list[WeightModel]:
        return [model for process in self.processes for model in process.models]

    @property
    def needs_denominators(self) -> bool:
        return self.supplied is None or not self.supplied.is_complete

    @property
    def needed_models(self) -> list[WeightModel]:
        """Those whose fit the weights depend on."""
        if self.needs_denominators:
            return [model for model in self.models if model.fixed is None]
        return [model for process in self.processes for model in process.numerators]

    @property
    def terms(self) -> list[Terms]:
        return [each for process in self.processes for each in process.terms]
