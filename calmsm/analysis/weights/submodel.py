"""One regression of a weight model, with the labels and rows that messages about it need."""

from dataclasses import dataclass, replace

import numpy as np

from calmsm.analysis.learners.classifier import CrossFitted
from calmsm.analysis.regressors import Regressors, build_regressors
from calmsm.analysis.responses import Response
from calmsm.arrays import Bools, Floats, Ints
from calmsm.engine.process import Fits, WeightModel
from calmsm.errors import FormulaError
from calmsm.formula.evaluate import Evaluator
from calmsm.formula.terms import INTERCEPT_ONLY, Formula
from calmsm.models.families import FAMILIES
from calmsm.models.likelihood import Component
from calmsm.models.regression import Regression


@dataclass(frozen=True, eq=False)
class Submodel:
    """`role` is the formula's argument, with its column if that was a list."""

    role: str
    name: str
    regression: Regression
    regressors: list[Regressors]
    # The table's row for each row of the regression.
    rows: Ints
    # A learner takes the regression's place. `learned` is its chance of each response on each row.
    learner: CrossFitted | None = None
    learned: Floats | None = None

    @property
    def responses(self) -> Ints:
        """Each row's code, in a categorical model."""
        return self.regression.patterns.per_row(self.regression.response).astype(np.intp)

    @property
    def learned_log_probabilities(self) -> Floats:
        """Of each row's own response. After a row of a censoring model, only stayers go on."""
        assert self.learned is not None
        return np.log(self.learned[self.responses, np.arange(len(self.rows))])

    def probabilities(self, fits: Fits) -> list[Floats]:
        """For each response that a categorical model can have, its probability on every row."""
        if self.learned is not None:
            return list(self.learned)
        regression = self.regression
        codes = np.arange(1.0, max(regression.response.max(), 1) + 1)
        others = [np.exp(regression.log_density(fits[self.name], c[None])[0]) for c in codes]
        return [regression.patterns.per_row(p) for p in (1 - np.sum(others, axis=0), *others)]

    def log_probability(self, fits: Fits) -> Floats:
        """Of each row's own response."""
        if self.learned is not None:
            return self.learned_log_probabilities
        return self.regression.patterns.per_row(self.regression.log_density(fits[self.name])[0])

    def holding(self, model: WeightModel, rows: Ints) -> WeightModel:
        """With the learner's chances, if it has one. `rows` is the table's row for each place."""
        if self.learned is None:
            return model
        by_row = np.zeros(max(rows.max(), self.rows.max()) + 1)
        by_row[self.rows] = self.learned_log_probabilities
        return replace(model, fixed=np.where(model.place >= 0, by_row[rows], 0)[None])

    def on_grid(self, place: Ints, response: Floats | None = None) -> WeightModel:
        return WeightModel(self.name, self.regression, place, response)


def split_density(
    formula: Formula, role: str, treatment: Response, family: str, link: str
) -> list[Component]:
    parts, most = len(formula.parts), FAMILIES[family].most_parts(len(treatment.levels))
    if parts not in (1, most):
        allowed = "one linear predictor" if most == 1 else f"1 or {most} linear predictors"
        raise FormulaError(
            f"With family={family!r}, {role} takes {allowed}, but '|' splits {formula.text!r} "
            f"into {parts}. For a logical or, write I(a | b)."
        )
    return FAMILIES[family].components(treatment.values, treatment.levels, link, parts)


def slot_regressors(
    formula: Formula, role: str, component: Component, evaluator: Evaluator, rows: Ints
) -> list[Regressors]:
    """The columns of each of a component's linear predictors, on its rows."""
    built: dict[int | None, Regressors] = {}
    for slot in component.slots:
        if slot.part not in built:
            predictor = INTERCEPT_ONLY if slot.part is None else formula.parts[slot.part]
            built[slot.part] = build_regressors(
                predictor, evaluator, rows, role, intercept=slot.intercept
            )
    return [replace(built[slot.part], name=slot.name) for slot in component.slots]


def build_submodel(
    role: str,
    component: Component,
    regressors: list[Regressors],
    rows: Ints,
    case: Ints,
    visit: Ints | None = None,
) -> Submodel:
    columns = [each.basis.values for each in regressors]
    regression = Regression(component.likelihood, component.response, columns, case, visit=visit)
    step = component.slots[0].name if len(component.slots) == 1 else ""
    argument, _, column = role.partition(": ")
    name = f"{argument.replace('_', ' ')} model" + (f" of {column}" if column else "")
    name += f", step {step}" if step else ""
    return Submodel(role, name, regression, [each.released() for each in regressors], rows)


def spread_patterns(submodel: Submodel, places: Ints | Bools, size: int) -> Ints:
    """The regression's kind of row at each of `places`, and -1 elsewhere."""
    kinds = np.full(size, -1, dtype=np.min_scalar_type(-2 - submodel.regression.patterns.count))
    kinds[places] = submodel.regression.patterns.index
    return kinds
