"""Whether the weights and the outcome model together adjust for the right variables."""

import numpy as np

from calmsm.analysis.column_roles import role_of, unadjusted_covariates, varying_covariates
from calmsm.analysis.msm.outcome import Outcome
from calmsm.analysis.msm.predict import columns_on
from calmsm.analysis.study import Study
from calmsm.checks.outcome_use import OutcomeUse
from calmsm.errors import AdjustmentWarning, AssignmentWarning, FormulaError
from calmsm.formula.evaluate import columns_in, columns_read_after, refuse_own_response
from calmsm.formula.history import SUMS
from calmsm.messages import listing, warn
from calmsm.panel.values import comparable
from calmsm.panel.variation import group_values, is_constant_within


def varying_numerator(study: Study) -> None:
    """A time-varying confounder in a numerator cancels its place in the denominator."""
    for role, formula in study.spec.numerators.items() if study.treatments else ():
        if names := varying_covariates(study, formula.variables, study.cohort.evaluator):
            warn(
                AdjustmentWarning,
                f"The {role} has the time-varying covariate {listing(names)}, so the weights do "
                "not remove the confounding by it. Keep it in the denominator only; a numerator "
                f"may hold its baseline value, first({names[0]}), if the MSM does too.",
            )


def post_treatment_term(study: Study) -> None:
    """Balancing a row's own event across treatments removes the effect on it."""
    visit = study.cohort.schedule.visit
    for treatment in study.treatments:
        terms = [term for each in treatment.arguments.formulas.values() for term in each.variables]
        names = {node.value for term in terms for node in term.walk() if node.kind == "name"}
        for node in (node for node in study.spec.later_nodes if node.value in names):
            first, rows = np.flatnonzero(visit == 1), np.flatnonzero(visit > 0)
            try:
                refuse_own_response(node, terms, study.cohort.evaluator, first, rows)
            except FormulaError:
                warn(
                    AdjustmentWarning,
                    f"The model of {treatment.node.text!r} holds the row's own {node.text!r}, "
                    "which follows the treatment. The weights then balance it too, and so hide "
                    "the treatment's effect on it. Remove the term.",
                )


def unadjusted_numerator(study: Study, outcome: OutcomeUse) -> None:
    """The weights leave confounding by a numerator's covariates to the outcome model."""
    for role, formula in study.spec.numerators.items():
        if not (absent := unadjusted_covariates(study, formula, outcome.terms)):
            continue
        remedy = f"add it to the MSM, or take it out of the {role}"
        if outcome.msm is None:
            remedy = f"take it out of the {role}, or use fit_msm with it, and predict_regimes()"
        warn(
            AdjustmentWarning,
            f"The {role} has {listing(absent)}, but the {outcome.name} does not. The weights leave "
            f"the confounding by a numerator's covariates in place: {remedy}.",
        )


def unweighted_treatment(study: Study, outcome: OutcomeUse) -> None:
    """Where only the first treatment is weighted for, later ones are still confounded."""
    table = study.table
    for treatment in (each for each in study.treatments if each.arguments.assignment == "once"):
        later = study.schedule.visit > 0
        read = columns_read_after(outcome.terms, outcome.evaluator, table.times[later].min())
        for name in (name for name in columns_in([treatment.node], table) if name in read):
            if not is_constant_within(comparable(table.column(name))[later], table.patient[later]):
                warn(
                    AssignmentWarning,
                    f"The {outcome.name} uses later values of {name!r}, which change, but "
                    f"{study.advice.once} weights for the first only. Use {study.advice.every}, or "
                    "that first value.",
                )


def varying_covariate(study: Study, outcome: OutcomeUse) -> None:
    """A covariate that earlier treatment can change is a mediator."""
    if study.treatments and (names := varying_covariates(study, outcome.terms, outcome.evaluator)):
        warn(
            AdjustmentWarning,
            f"The {outcome.name} has the time-varying covariate {listing(names)}. Adjusting for it "
            "blocks the part of the effect that runs through it, which the weights were there to "
            f"avoid. Remove it, or use its baseline value, first({names[0]}).",
        )


def unadjusted_baseline_sums(outcome: Outcome) -> list[str]:
    """Sums of treatment whose part from before follow-up is not in the span of the MSM."""
    study = outcome.study
    if not study.treatments or not study.schedule.has_baseline:
        return []
    table = study.table
    found = []
    parts = (part for node in outcome.predictor.variables for part in node.walk())
    for node in {part.key: part for part in parts if part.is_call(*SUMS)}.values():
        if not any(role_of(study, name) == "treatment" for name in columns_in([node], table)):
            continue
        values = np.nan_to_num(comparable(outcome.evaluator.vector(node)))
        before = group_values(np.where(study.schedule.visit == 0, values, np.nan), table.patient)
        before = before[table.patient[study.rows]]
        if np.ptp(before) > 0:
            columns = columns_on(outcome, outcome.evaluator, study.rows)[0]
            columns -= columns.mean(axis=1, keepdims=True)
            before -= before.mean()
            left = before - np.linalg.lstsq(columns.T, before, rcond=1e-9)[0] @ columns
            if left.std() > 1e-6 * before.std():
                found.append(node.text)
    return found
