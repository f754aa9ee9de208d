"""Turning a failed fit into an error that names the model, the terms and the way out."""

from collections.abc import Sequence

import numpy as np

from calmsm.analysis.regressors import Regressors
from calmsm.analysis.weights.compiler import Analysis
from calmsm.analysis.weights.submodel import Submodel
from calmsm.analysis.weights.treatment import CompiledTreatment
from calmsm.arrays import Bools, Floats, Ints, consecutive
from calmsm.engine.failure import NO_SOLUTION
from calmsm.engine.weights import WeightEstimate, find_conflict
from calmsm.errors import CalibrationError, CalmsmError, ConvergenceError, PositivityWarning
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
    patterns = model.regression.patterns
    return model.rows[patterns.per_row(fit.separated[0]) & (patterns.case >= 0)]


def submodel_separation(model: Submodel, fit: RegressionFit, table: Table) -> str:
    return separation_text(model.name, model.regressors, fit, table, separated_rows(model, fit))


def refuse_failure(analysis: Analysis, estimate: WeightEstimate) -> None:
    """Raise if the point estimate failed; warn of separation that leaves the weights defined."""
    failure, table = estimate.failures.get(0), analysis.follow.table
    needed = [model.name for model in analysis.problem.needed_models]
    for owner in analysis.compiled:
        is_treatment = isinstance(owner, CompiledTreatment)
        for model in (model for model in owner.submodels if model.name in needed):
            fit = estimate.fits[model.name]
            is_culprit = failure is not None and failure.model == model.name
            if is_culprit and not fit.converged[0]:
                raise no_convergence(model.name, model.regressors, fit)
            if 0 not in fit.separated or not (is_culprit or is_treatment):
                continue
            finding = submodel_separation(model, fit, table)
            if isinstance(owner, CompiledTreatment) and _is_absorbing(analysis, owner):
                raise ConvergenceError(
                    f"{finding} No patient ever stops the treatment: pass assignment='initiation'."
                )
            if is_culprit:
                raise ConvergenceError(f"{finding} {_MERGE}")
            if failure is None and model.role.startswith("denominator"):
                warn(
                    PositivityWarning,
                    f"{finding} The numerator is certain of the same rows, so their weights are "
                    "defined; the data say nothing of regimes that go against this pattern.",
                )
    if failure == NO_SOLUTION:
        raise _no_solution(analysis, estimate)
    if failure is not None:
        rows = analysis.follow.row[~np.isfinite(estimate.initial[0])]
        raise CalmsmError(
            f"The initial weight is too large for floating point on {table.describe(rows)}. "
            "Look for extreme covariate values there, or add the main terms to the numerator."
        )


def _is_absorbing(analysis: Analysis, treatment: CompiledTreatment) -> bool:
    table = analysis.follow.table
    if len(treatment.response.levels) != 2:
        return False
    values = comparable(analysis.cohort.evaluator.vector(treatment.node))
    changes: Floats = np.diff(values)[~table.is_first[1:]]
    one_way: Bools = np.array([(changes > 0).any(), (changes < 0).any()])
    return treatment.arguments.assignment == "every" and one_way.sum() == 1


def _no_solution(analysis: Analysis, estimate: WeightEstimate) -> CalibrationError:
    labels, conflict = analysis.labels, find_conflict(estimate, *analysis.to_labelled())
    names = listing((labels[index] for index in conflict), 25, quote=False)
    is_exact = analysis.spec.penalty is None
    penalty = "penalty='auto'" if is_exact else "a larger penalty"
    return CalibrationError(
        f"No positive weights meet these restrictions together (the most strained first): "
        f"{names}. There are {len(labels)} restrictions on {analysis.follow.grid.patients:,} "
        f"patients. Pass {penalty}, which accepts a little imbalance. Or balance fewer terms "
        "(treatment_balance=, censoring_balance=) or merge sparse levels; or pass calibrate=False "
        f"for the {'maximum-likelihood' if not analysis.has_learner else 'uncalibrated'} weights."
    )
