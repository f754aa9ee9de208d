"""Turning a trial that has no weights into an error that names the cause and the way out."""

import numpy as np

from calmsm.analysis.trial.compiler import TrialAnalysis
from calmsm.analysis.weights.refusals import no_convergence, submodel_separation
from calmsm.engine.trial.estimate import TrialEstimate
from calmsm.errors import CalibrationError, CalmsmError, ConvergenceError
from calmsm.messages import counted, listing


def refuse_trial_failure(analysis: TrialAnalysis, estimate: TrialEstimate) -> None:
    if (failure := estimate.failures.get(0)) is None:
        return
    table, treated = analysis.cohort.table, analysis.cohort.records.treated
    for model in (model for model in analysis.submodels if model.name == failure.model):
        if not (fit := estimate.fits[model.name]).converged[0]:
            raise no_convergence(model.name, model.regressors, fit)
        remedy = (
            "Remove the term or merge its sparse levels, or leave out the patients that it "
            "singles out."
        )
        stops = treated[:-1] & ~treated[1:] & ~table.is_first[1:]
        is_every = analysis.spec.treatments[0].assignment == "every"
        if model.role == "denominator" and is_every and not stops.any():
            remedy = "No patient ever stops the treatment: pass assignment='initiation'."
        raise ConvergenceError(f"{submodel_separation(model, fit, table)} {remedy}")
    if estimate.weigher.unsolved is not None:
        raise _no_solution(analysis, estimate)
    rows = analysis.rows.origin[~np.isfinite(estimate.weights[0])]
    raise CalmsmError(
        f"The weight is too large for floating point on {table.describe(np.unique(rows))}. Look "
        "for extreme covariate values there, or set a shorter followup."
    )


def _no_solution(analysis: TrialAnalysis, estimate: TrialEstimate) -> CalibrationError:
    assert estimate.weigher.unsolved is not None
    arm, step, multipliers = estimate.weigher.unsolved
    strain, labels = np.abs(np.nan_to_num(multipliers)), analysis.balanced[step.process].labels
    terms = [labels[term] for term in np.argsort(-strain) if strain[term] >= 0.05 * strain.max()]
    what = "follow it" if step.process == "treatment" else "do not drop out"
    penalty = "a larger penalty" if analysis.spec.penalty else "penalty='auto'"
    rows = step.followup + (step.process == "censoring")
    return CalibrationError(
        f"Under the strategy {analysis.protocol.names[arm]!r}, at followup {step.followup}, no "
        f"positive weights give the {counted(step.uncensored, 'clone')} that {what} the means of "
        f"the {len(step.clones):,} at risk, in {listing(terms, 10)}. Pass {penalty}, which accepts "
        f"a little imbalance. Or balance fewer terms ({step.process}_balance=)"
        + f", or end the trial before that step with followup={rows}" * (rows > 0)
        + "."
    )
