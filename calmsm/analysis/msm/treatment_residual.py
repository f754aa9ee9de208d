"""A treatment less its expectation under the denominator, compiled for a sensitivity analysis."""

import numpy as np

from calmsm.analysis.learners.predictions import LearnerPredictions
from calmsm.analysis.new_rows import basis_on, defined_on
from calmsm.analysis.weights.compiler import Analysis
from calmsm.analysis.weights.treatment import CompiledTreatment, DensityStep
from calmsm.arrays import Bools, Floats, Ints
from calmsm.engine.confounding import Expectation, TreatmentResidual
from calmsm.engine.process import WeightModel
from calmsm.errors import CalmsmError, DataError
from calmsm.messages import choose, listing
from calmsm.models.regression import Regression
from calmsm.panel.values import as_numbers


def chosen_treatment(analysis: Analysis, name: str | None) -> CompiledTreatment:
    treatments = {each.node.text: each for each in analysis.treatments}
    if not treatments:
        raise CalmsmError(
            "sensitivity() needs each patient's expected treatment, but these weights model "
            "dropout alone. Give fit_weights a denominator."
        )
    if name is None and len(treatments) > 1:
        raise CalmsmError(
            f"The weights have several treatments, {listing(treatments, 20)}. Name the one that "
            f"may be confounded, as in treatment={next(iter(treatments))!r}."
        )
    return treatments[
        choose("treatment", next(iter(treatments)) if name is None else name, treatments)
    ]


def level_scores(analysis: Analysis, treatment: CompiledTreatment) -> Floats | None:
    """Each level's number, or 0, 1, 2, ... for labels. None for a dose."""
    name, response = treatment.node.text, treatment.response
    if not response.levels:
        return None
    if treatment.family == "multinomial" and len(response.levels) > 2:
        raise CalmsmError(
            f"sensitivity() needs a treatment that can be one unit more, but {name!r} is unordered "
            "(family='multinomial'). If its levels have an order, use family='ordinal' or "
            "'sequential'. Otherwise evalue() serves an MSM that gives ratios."
        )
    column = analysis.cohort.evaluator.vector(treatment.node)
    numbers = as_numbers(column[treatment.steps[0].denominator.rows])
    if numbers is None:
        return np.arange(len(response.levels), dtype=float)
    return numbers[np.unique(response.values, return_index=True)[1]].astype(float)


def compile_treatment_residual(
    analysis: Analysis, treatment: CompiledTreatment, wanted: Ints
) -> TreatmentResidual:
    """`wanted` is the grid row of each of the MSM's rows."""
    scores, values = level_scores(analysis, treatment), treatment.response.values
    first, evaluator = treatment.steps[0], analysis.cohort.evaluator
    model, modelled = first.denominator, np.flatnonzero(first.is_modelled)
    if model.learner is None:
        own = WeightModel(model.name, model.regression, model.regression.patterns.index)
        later = [_on_every_row(analysis, step, modelled) for step in treatment.steps[1:]]
        expectation = Expectation([own, *later], scores)
    else:
        assert scores is not None
        steps = [step.denominator for step in treatment.steps]
        mean = scores @ LearnerPredictions(steps, evaluator).probabilities(evaluator, model.rows)
        _require_mean(analysis, model.name, model.rows, np.isnan(mean))
        expectation = Expectation([], scores, mean)
    values = values if scores is None else scores[values.astype(np.intp)]
    return TreatmentResidual(expectation, values, analysis.follow.grid, modelled, wanted)


def _on_every_row(analysis: Analysis, step: DensityStep, modelled: Ints) -> WeightModel:
    """A later step, which predicts on the rows that did not reach it but is not fitted to them."""
    model, follow, evaluator = step.denominator, analysis.follow, analysis.cohort.evaluator
    rows, reached, (regressors,) = (
        follow.row[modelled],
        step.is_modelled[modelled],
        model.regressors,
    )
    _require_mean(analysis, model.name, rows, ~defined_on(regressors, evaluator, evaluator)[rows])
    columns, beyond = basis_on(regressors, evaluator, rows)
    _require_mean(analysis, model.name, rows, beyond)
    response, case = np.zeros(len(rows)), np.where(reached, follow.grid.patient[modelled], -1)
    response[reached] = model.responses
    likelihood, visit = model.regression.likelihood, follow.grid.visit[modelled]
    regression = Regression(likelihood, response, [columns], case, visit=visit)
    return WeightModel(model.name, regression, regression.patterns.index)


def _require_mean(analysis: Analysis, name: str, rows: Ints, unknown: Bools) -> None:
    if unknown.any():
        raise DataError(
            f"sensitivity() needs each row's expected treatment, but the {name} has no prediction "
            f"on {analysis.follow.table.describe(rows[unknown])}: no row like them reached that "
            "step. Merge the sparse levels in its formula, or use family='ordinal'."
        )
