"""What a fitted weight model predicts: chances, means and linear predictors."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
import pandas as pd

from calmsm.analysis.learners.predictions import LearnerPredictions
from calmsm.analysis.new_rows import basis_on, defined_on, evaluator_for
from calmsm.analysis.regressors import Regressors
from calmsm.analysis.weights.submodel import Submodel
from calmsm.arrays import Floats, Ints
from calmsm.errors import DataError, NoEstimateWarning
from calmsm.formula.evaluate import Evaluator
from calmsm.messages import choose, listing, warn
from calmsm.models.likelihood import Likelihood
from calmsm.models.links import LINKS
from calmsm.models.regression import RegressionFit
from calmsm.panel.frame import as_frame
from calmsm.panel.table import Table


@dataclass(frozen=True, eq=False)
class LinearPredictor:
    """`params` go with the orthonormal columns.

    Each of `limits` is 1 or -1 at a visit where every response was 1 or 0, and 0 elsewhere.
    """

    regressors: Regressors
    params: Floats
    limits: Sequence[Floats] = ()

    def on(self, fitted: Evaluator, evaluator: Evaluator, rows: Ints, is_new: bool) -> Floats:
        eta = np.full(len(rows), np.nan)
        places = np.flatnonzero(defined_on(self.regressors, fitted, evaluator)[rows])
        columns, beyond = basis_on(self.regressors, evaluator, rows[places])
        eta[places] = self.params @ columns
        for limit in self.limits:
            pull = limit @ columns
            eta[places] = np.where(np.abs(pull) > 0.5, np.copysign(np.inf, pull), eta[places])
        eta[places[beyond]] = np.nan
        if is_new and beyond.any():
            warn(
                NoEstimateWarning,
                f"The prediction is NaN on {evaluator.table.describe(rows[places[beyond]])}: it "
                f"depends on {listing(self.regressors.aliased)}, which the modelled rows could not "
                "estimate. Predict for patterns that occur on those rows, or simplify the model.",
            )
        return eta

    @property
    def centre(self) -> float:
        """What centring added, in a model whose constant is in its cut points or its baseline."""
        shift = self.regressors.basis.shift
        return 0.0 if shift is None else float(self.params @ shift)


class Means(Protocol):
    def __call__(self, etas: list[Floats], table: Table, rows: Ints) -> list[Floats]:
        """From the linear predictors to one mean, or to the chance of each level."""


@dataclass(frozen=True, eq=False)
class LinkMean:
    link: str

    def __call__(self, etas: list[Floats], table: Table, rows: Ints) -> list[Floats]:
        return [np.where(np.isinf(etas[0]), etas[0] > 0, LINKS[self.link].curve(etas[0]).mean)]


@dataclass(frozen=True, eq=False)
class LevelProbabilities:
    likelihood: Likelihood
    levels: int

    def __call__(self, etas: list[Floats], table: Table, rows: Ints) -> list[Floats]:
        codes = (np.full(1, code * 1.0) for code in range(self.levels))
        return [np.exp(self.likelihood.evaluate(code, etas).log_density) for code in codes]


@dataclass(frozen=True, eq=False)
class StepProbabilities:
    link: str

    def __call__(self, etas: list[Floats], table: Table, rows: Ints) -> list[Floats]:
        reached, probabilities = np.ones(len(rows)), []
        for eta in etas:
            (step,) = LinkMean(self.link)([eta], table, rows)
            # A step that a row cannot reach needs no estimate there.
            onward = np.where(reached == 0, 0, reached * step)
            probabilities.append(reached - onward)
            reached = onward
        return [*probabilities, reached]


@dataclass(frozen=True, eq=False)
class IntervalProbability:
    """A Cox model's chance of the event at a row's own time, from the baseline's jump there."""

    time: Any
    times: Floats
    jumps: Floats

    def __call__(self, etas: list[Floats], table: Table, rows: Ints) -> list[Floats]:
        own = table.vector(self.time, "timevar")[rows]
        if np.isnan(own).any():
            raise DataError(
                f"Column {self.time!r} is missing on {table.describe(rows[np.isnan(own)])}. "
                "A Cox model's chance depends on the time: fill it in."
            )
        rounding = 1.5e-8 * np.abs(self.times).mean()
        nearest = np.searchsorted(self.times, own - rounding).clip(max=len(self.times) - 1)
        jump = np.where(np.abs(self.times[nearest] - own) <= rounding, self.jumps[nearest], 0)
        return [-np.expm1(-jump * np.exp(etas[0]))]


@dataclass(frozen=True, eq=False)
class Predictions:
    """`rows` are the modelled ones. The first `shown` predictors are what "linear" gives."""

    evaluator: Evaluator
    rows: Ints
    predictors: Sequence[LinearPredictor]
    means: Means
    levels: Sequence[str] = ()
    shown: int = 1

    def predict(self, data: Any, which: str) -> "pd.Series | pd.DataFrame":
        choose("which", which, ("mean", "linear"))
        evaluator, rows = self.evaluator, self.rows
        if data is not None:
            layouts = [each.regressors.layout for each in self.predictors]
            nodes = [node for layout in layouts for node in layout.predictor.variables]
            evaluator = evaluator_for(as_frame(data), evaluator, nodes)
            rows = np.arange(len(evaluator.table))
        table, names = evaluator.table, self.levels
        etas = [p.on(self.evaluator, evaluator, rows, data is not None) for p in self.predictors]
        if which == "linear":
            values = [eta - p.centre for eta, p in zip(etas[: self.shown], self.predictors)]
            names = [p.regressors.name for p in self.predictors[: self.shown]]
        else:
            with np.errstate(all="ignore"):
                values = self.means(etas, table, rows)
        columns = [table.to_series(each, rows, "predicted") for each in values]
        if len(columns) == 1:
            return columns[0]
        return pd.DataFrame(np.column_stack(columns), table.frame.index, list(names))


AnyPredictions = Predictions | LearnerPredictions


def submodel_predictions(
    submodels: Sequence[Submodel],
    fits: Mapping[str, RegressionFit],
    evaluator: Evaluator,
    family: str = "binomial",
    link: str = "logit",
    levels: Sequence[str] = (),
) -> AnyPredictions:
    """For the submodels of one formula. The defaults are those of a model of censoring."""
    if submodels[0].learner is not None:
        return LearnerPredictions(submodels, evaluator, () if family == "binomial" else levels)
    predictors = [each for model in submodels for each in _predictors(model, fits[model.name])]
    regression = submodels[0].regression
    rows = submodels[0].rows[regression.patterns.case >= 0]
    if family in ("binomial", "gaussian"):
        return Predictions(evaluator, rows, predictors[:1], LinkMean(link))
    means: Means = LevelProbabilities(regression.likelihood, len(levels))
    if family == "sequential":
        means = StepProbabilities(link)
    shown = 1 if family == "ordinal" else len(predictors)
    return Predictions(evaluator, rows, predictors, means, levels, shown)


def _predictors(model: Submodel, fit: RegressionFit) -> list[LinearPredictor]:
    regression = model.regression
    params, rows = fit.params[0] * regression.units, (regression.patterns.case >= 0).sum()
    # Under separation the coefficients are already far out; a unanimous visit was not fitted.
    limits = [d / rows for d in regression.directions_to_infinity(replace(fit, separated={}))]
    return [
        LinearPredictor(regressors, params[at], [limit[at] for limit in limits])
        for regressors, at in zip(model.regressors, regression.slices)
    ]
