"""Warnings about the weights: the field's classic mistakes, and signs of poor positivity."""

from dataclasses import replace
from typing import Any

import numpy as np

from calmsm.analysis.weights.column_roles import varying_covariates
from calmsm.analysis.weights.compiler import Analysis
from calmsm.analysis.weights.submodel import Submodel
from calmsm.analysis.weights.treatment import CompiledTreatment
from calmsm.arrays import Floats, Ints, gather
from calmsm.checks.assignment import Remedies, warn_of_fixed_course
from calmsm.checks.hindsight import warn_of_hindsight
from calmsm.engine.process import Fits
from calmsm.engine.weights import WeightEstimate, point_estimate
from calmsm.errors import AdjustmentWarning, ExtremeWeightsWarning, PositivityWarning
from calmsm.messages import counted, listing, warn
from calmsm.panel.table import Table

_REMEDIES = Remedies("assignment='initiation'", "assignment='once'")
_RARE = 1e-3
# Below this the numerator rules a treatment out too, and the two chances are rounding.
_RULED_OUT = _RARE**3
_RARE_STAYING = 1e-2
_SHARE_OF_ROWS = 0.01
_FEW_PATIENTS = 0.01
_COLLAPSED = 1e-2
# A course of treatment is a rule or not in this many patients; more would only cost time.
_ENOUGH_PATIENTS = 20_000


def warn_of_weights(analysis: Analysis, estimate: WeightEstimate) -> None:
    follow, fits, survey = analysis.follow, estimate.fits, analysis.problem.survey
    if analysis.treatments:
        _varying_numerators(analysis)
        warn_of_hindsight(analysis)
    for treatment in analysis.treatments:
        if all(_is_sound(analysis, step.denominator, fits) for step in treatment.steps):
            _fixed_course(analysis, treatment, fits)
            _rare_treatments(analysis, treatment, fits)
    for cause in analysis.dropout.causes if analysis.dropout else ():
        if _is_sound(analysis, cause, fits):
            _rare_staying(analysis, cause, fits)
    if estimate.shrinkage is not None and _collapsed_share(analysis, estimate) > 0.1:
        _collapse(analysis, estimate, float(estimate.shrinkage.rho[0]))
        return
    used = follow.used
    rows, weights = follow.row[used], estimate.weights[0][used]
    if not warn_of_dominance(follow.table, rows, weights) and survey is not None:
        weights = weights * survey[follow.grid.patient[used]]
        warn_of_dominance(follow.table, rows, weights, analysis.spec.sample_weights)


def _is_sound(analysis: Analysis, model: Submodel, fits: Fits) -> bool:
    """A model that supplied weights make needless may have failed."""
    if (fit := fits.get(model.name)) is None:
        return model.learner is not None
    return analysis.problem.needs_denominators or bool(fit.converged[0] and not fit.separated)


def _fixed_course(analysis: Analysis, treatment: CompiledTreatment, fits: Fits) -> None:
    follow, first, response = analysis.follow, treatment.steps[0], treatment.response
    if treatment.arguments.assignment == "once" or follow.schedule.is_single:
        return
    places = np.flatnonzero(first.is_modelled)
    chosen = np.flatnonzero(
        follow.grid.patient[places] % -(-follow.grid.patients // _ENOUGH_PATIENTS) == 0
    )
    chosen = chosen[np.argsort(follow.row[places[chosen]])]
    places, own, lowest = places[chosen], None, None
    if response.levels:
        own = np.sum(
            [m.log_probability(fits)[0, places] for _, m in treatment.process.steps], axis=0
        )
    if len(response.levels) > 2 and first.denominator.learned is not None:
        lowest = np.log(first.denominator.learned[0, chosen])
    elif len(response.levels) > 2:
        model = treatment.process.steps[0][1]
        lowest = gather(
            model.regression.log_density(fits[model.name], np.zeros(1))[0], model.place[places]
        )
    name, patient = treatment.node.text, follow.grid.patient[places]
    warn_of_fixed_course(
        name, response.levels, response.values[chosen], patient, own, _REMEDIES, lowest
    )


def _varying_numerators(analysis: Analysis) -> None:
    for role, formula in analysis.spec.numerators.items():
        nodes = formula.variables
        if names := varying_covariates(analysis, nodes, analysis.cohort.evaluator):
            warn(
                AdjustmentWarning,
                f"The {role} has the time-varying covariate {listing(names)}, so the weights do "
                "not remove the confounding by it. Keep it in the denominator only; a numerator "
                f"may hold its baseline value, first({names[0]}), if the MSM does too.",
            )


def _rare_treatments(analysis: Analysis, treatment: CompiledTreatment, fits: Fits) -> None:
    """A chance is near 0 if it is so for the patient, not just for a rare treatment."""
    for step in treatment.steps if treatment.response.levels else ():
        models = step.numerator, step.denominator
        rare = np.zeros(len(step.denominator.rows), dtype=bool)
        for usual, own in zip(*(model.probabilities(fits) for model in models)):
            rare |= (own < _RARE) & (own < usual / 100) & (usual > _RULED_OUT)
        if rare.mean() > _SHARE_OF_ROWS:
            rows = analysis.follow.table.describe(step.denominator.rows[rare])
            warn(
                PositivityWarning,
                f"The {step.denominator.name} has fitted probabilities within {_RARE} of 0 or 1 "
                f"on {rows}. Positivity is in doubt: see plot_overlap(), and consider keeping "
                "only the patients who could have had either treatment.",
            )


def _rare_staying(analysis: Analysis, model: Submodel, fits: Fits) -> None:
    rare = model.probabilities(fits)[1] < _RARE_STAYING
    if rare.mean() > _SHARE_OF_ROWS / 2:
        warn(
            PositivityWarning,
            f"The {model.name} has fitted probabilities of staying below {_RARE_STAYING} on "
            f"{analysis.follow.table.describe(model.rows[rare])}. Positivity is in doubt: hardly "
            "anyone like them stays. Simplify the censoring formula, or end follow-up earlier.",
        )


def warn_of_dominance(table: Table, rows: Ints, weights: Floats, survey: Any = None) -> bool:
    """`survey` is the source of the survey weights, if it is they that may dominate."""
    totals = np.bincount(table.patient[rows], weights)
    patients = int(np.count_nonzero(totals))
    few = max(int(patients * _FEW_PATIENTS), min(3, patients // 15))
    heaviest = np.argsort(-totals)[:few]
    if (share := totals[heaviest].sum() / totals.sum()) <= 0.5:
        return False
    remedy = (
        "Check their data and the models; stabilising numerators or truncation make the weights "
        "less extreme."
    )
    if survey is not None:
        name = f" {survey!r}" if isinstance(survey, str) else ""
        remedy = (
            f"That comes from the survey weights{name}: check them, and consider trimming them."
        )
    warn(
        ExtremeWeightsWarning,
        f"The weights are dominated by a few patients: {counted(few, 'patient')} of "
        f"{patients:,} ({table.id or 'index'} {listing(table.ids[heaviest], quote=False)}) "
        f"carry {share:.0%} of the total, and the effective sample size is "
        f"{totals.sum() ** 2 / (totals @ totals):,.0f} patients. {remedy}",
    )
    return True


def _collapsed_share(analysis: Analysis, estimate: WeightEstimate) -> float:
    factor = (estimate.weights / estimate.initial)[0][analysis.follow.reported]
    return 1.0 if estimate.failures else float(np.mean(factor < _COLLAPSED))


def _collapse(analysis: Analysis, estimate: WeightEstimate, used: float) -> None:
    problem = analysis.problem
    penalty = 10.0 ** np.floor(np.log10(max(used, 0.1)))
    for _ in range(5):
        penalty *= 10
        trial = point_estimate(replace(problem, penalty=penalty))
        if _collapsed_share(analysis, trial) <= 0.01:
            break
    given = "'auto'" if problem.penalty == "auto" else f"{used:g}"
    warn(
        ExtremeWeightsWarning,
        f"With penalty={given} the weights collapse: calibration cuts "
        f"{_collapsed_share(analysis, estimate):.0%} of them to under a hundredth of their "
        f"initial value. Try penalty={penalty:g}, or balance fewer terms.",
    )
