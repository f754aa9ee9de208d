"""What the engine asks of a process, such as a treatment or dropout, that a weight allows for."""

from abc import ABC, abstractmethod
from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from calmsm.arrays import Bools, Floats, Ints, gather, sum_by
from calmsm.engine.failure import Failure, Failures
from calmsm.engine.restrictions import Block, History
from calmsm.models.regression import Regression, RegressionFit
from calmsm.panel.grid import Grid

Fits = dict[str, RegressionFit]
Penalty = float | Literal["auto"]


@dataclass(frozen=True, eq=False)
class WeightModel:
    """A regression, and the kind of its rows that gives each grid row a factor (-1: none)."""

    name: str
    regression: Regression
    place: Ints
    # The response whose chance is wanted, if it is not each row's own.
    response: Floats | None = None
    # Each grid row's log chance, where that comes from elsewhere and is held fixed.
    fixed: Floats | None = None

    def log_probability(self, fits: Fits) -> Floats:
        if self.fixed is not None:
            return self.fixed
        return gather(self.regression.log_density(fits[self.name], self.response), self.place)

    def by_pattern(self, values: Floats, place: Ints | None = None) -> Floats:
        return sum_by(
            values, self.place if place is None else place, self.regression.patterns.count
        )

    def pull_back(
        self, fits: Fits, case: Floats, per_log: Floats, per_score: list[Floats] | None = None
    ) -> Any:
        """From derivatives in each kind's log chance and scores to those in the case weights."""
        if self.fixed is not None:
            return 0.0
        at = self.regression.fitted(fits[self.name], self.response)
        etas = [per_log * score for score in at.score]
        for (m, k), curvature in at.curvature.items():
            for first, second in {(m, k), (k, m)} if per_score else ():
                etas[first] -= per_score[second] * curvature  # type: ignore[index]
        return self.regression.pull_back(fits[self.name], case, etas)


@dataclass(frozen=True, eq=False)
class Terms:
    """The user's own terms behind a run of restrictions: their K is K times `loadings`.

    Without loadings the restrictions are the user's own, and a penalty spares them. Otherwise it
    centres each term at its mean in `columns`, whose rows count for the patient `patient`
    (-1: for none). `constant` is the combination of the process's restrictions that a term of 1
    would give, or None if the model has no intercept.
    """

    size: int
    loadings: Any = None
    columns: Any = None
    patient: Ints | None = None
    constant: Floats | None = None
    # Whether the first term is an intercept, and whether a penalty spares it.
    has_intercept: bool = False
    spares_intercept: bool = False


@dataclass
class Slopes:
    """A statistic's derivatives, a row for each of its elements, as they are worked backwards."""

    case: Floats
    log_initial: Floats
    log_kept: Floats
    # In what each block is made of, under keys of the block's own choice.
    parts: dict[Any, Any] = field(default_factory=lambda: defaultdict(float))


class Process(ABC):
    """Arrays have a row for each replicate. Factors are a row's own, not yet cumulated."""

    name: str
    terms: list[Terms]

    @property
    def numerators(self) -> list[WeightModel]:
        """The models that the restrictions depend on."""
        return []

    @property
    def models(self) -> list[WeightModel]:
        return []

    def log_factors(self, fits: Fits) -> dict[str, Floats]:
        """Its factors of the initial weight, by name."""
        return {}

    def log_stabiliser(self, fits: Fits) -> Floats | None:
        """A factor that other processes' restrictions must undo, as it follows treatment."""
        return None

    @abstractmethod
    def block(self, fits: Fits, history: History) -> Block:
        """Its restrictions."""

    def is_harmless(self, model: WeightModel, rows: Bools, fits: Fits, member: int) -> bool:
        """Whether separation on these kinds of row leaves every weight well defined."""
        return False

    def failures(self, counts: Floats) -> Failures:
        """Those that the counts alone show."""
        return {}

    def pull_back(self, fits: Fits, case: Floats, per_factor: Floats | None, slopes: Slopes) -> Any:
        """The derivatives in the case weights, through its models.

        `per_factor` is the derivative in each row's log factor, if the factors are used.
        """
        return 0.0


def model_failures(process: Process, needed: list[WeightModel], fits: Fits) -> Failures:
    failures: Failures = {}
    for model in (model for model in process.models if model in needed):
        fit = fits[model.name]
        for member in np.flatnonzero(~fit.converged).tolist():
            failures.setdefault(member, Failure(f"no convergence: {model.name}", model.name))
        for member, rows in fit.separated.items():
            if not process.is_harmless(model, rows, fits, member):
                failures.setdefault(member, Failure(f"separation: {model.name}", model.name))
    return failures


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
