"""Turning a model that has no fit into an error that names the terms, the rows and the way out."""

from collections.abc import Sequence

import numpy as np

from calmsm.analysis.processes import ModelledDropout, ModelledTreatment
from calmsm.analysis.regressors import Regressors
from calmsm.analysis.weights.submodel import Submodel
from calmsm.arrays import Ints, consecutive
from calmsm.engine.failure import Failure
from calmsm.engine.process import Fits
from calmsm.errors import ConvergenceError, PositivityWarning
from calmsm.formula.evaluate import Evaluator
from calmsm.messages import listing, warn
from calmsm.models.regression import RegressionFit
from calmsm.panel.table import Table
from calmsm.panel.values import comparable

_MERGE = (
    "Remove the term or merge its sparse levels, or leave out the patients that it singles out."
)


def culprits(regressors: Sequence[Regressors], fit: RegressionFit) -> str:
    """The terms along which the fit was still moving."""
    places = consecutive(len(each.basis) for each in regressors)
    steps = [np.nan_to_num(fit.last_step[0, at]) for at in places]
    longest = max(np.abs(step).max(initial=0) for step in steps)
    terms = [
        term
        for each, step in zip(regressors, steps)
        if len(step) and np.abs(step).max() >= 0.05 * longest
        for term in each.leading_terms(step)
    ]
    return listing(dict.fromkeys(terms))


def separation_text(
    name: str, regressors: Sequence[Regressors], fit: RegressionFit, table: Table, rows: Ints
) -> str:
    """The sentence that names the terms which separate, and the rows that they single out."""
    return (
        f"Separation in the {name}: {culprits(regressors, fit)} predicts the response perfectly "
        f"on {table.describe(np.unique(rows))}, so its coefficient has no finite estimate."
    )


def no_convergence(
    name: str, regressors: Sequence[Regressors], fit: RegressionFit
) -> ConvergenceError:
    return ConvergenceError(
        f"The {name} did not converge; it was still moving in {culprits(regressors, fit)}. Look "
        "for extreme values, or terms that predict the response exactly. With a log or identity "
        "link the fit may be held at the edge of the allowed means: try the default link."
    )


def separated_rows(model: Submodel, fit: RegressionFit) -> Ints:
    """The table's rows that a model fits with certainty."""
    patterns = model.regression.patterns
    return model.rows[patterns.per_row(fit.separated[0]) & (patterns.case >= 0)]


def refuse_failed_models(
    processes: Sequence[ModelledTreatment | ModelledDropout],
    fits: Fits,
    failure: Failure | None,
    evaluator: Evaluator,
) -> None:
    """Raise if one of `fits` failed; warn of separation that leaves the weights defined."""
    for process in processes:
        treatment = process if isinstance(process, ModelledTreatment) else None
        for model in (model for model in process.submodels if model.name in fits):
            fit = fits[model.name]
            is_culprit = failure is not None and failure.model == model.name
            if is_culprit and not fit.converged[0]:
                raise no_convergence(model.name, model.regressors, fit)
            if 0 not in fit.separated or not (is_culprit or treatment):
                continue
            rows = separated_rows(model, fit)
            finding = separation_text(model.name, model.regressors, fit, evaluator.table, rows)
            if treatment and _is_absorbing(treatment, evaluator):
                raise ConvergenceError(
                    f"{finding} No patient ever stops the treatment: pass assignment='initiation'."
                )
            if is_culprit:
                raise ConvergenceError(f"{finding} {_MERGE}")
            if failure is None and treatment and model in treatment.denominators:
                warn(
                    PositivityWarning,
                    f"{finding} The numerator is certain of the same rows, so their weights are "
                    "defined; the data say nothing of regimes that go against this pattern.",
                )


def _is_absorbing(treatment: ModelledTreatment, evaluator: Evaluator) -> bool:
    """Whether a treatment that is modelled at every visit only ever changes one way."""
    if len(treatment.response.levels) != 2 or treatment.arguments.assignment != "every":
        return False
    changes = np.diff(comparable(evaluator.vector(treatment.node)))[~evaluator.table.is_first[1:]]
    return bool((changes > 0).any() != (changes < 0).any())
