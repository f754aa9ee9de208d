"""Warnings about the weights: the field's classic mistakes, and signs of poor positivity."""

from dataclasses import replace

import numpy as np

from calmsm.analysis.weights.column_roles import varying_covariates
from calmsm.analysis.weights.compiler import Analysis
from calmsm.arrays import Floats, Ints
from calmsm.diagnostics.overlap import chances
from calmsm.engine.initial import STAYS
from calmsm.engine.weights import WeightEstimate, point_estimate
from calmsm.errors import AdjustmentWarning, ExtremeWeightsWarning, PositivityWarning
from calmsm.messages import counted, listing, warn
from calmsm.panel.table import Table

NUMERATORS = ("numerator", "censoring_numerator")
_RARE = 1e-3
# Below this the numerator rules a treatment out too, and the two chances are rounding.
_RULED_OUT = _RARE**3
_RARE_STAYING = 1e-2
_SHARE_OF_ROWS = 0.01
_FEW_PATIENTS = 0.01
_COLLAPSED = 1e-2


def warn_of_weights(analysis: Analysis, estimate: WeightEstimate) -> None:
    follow = analysis.follow
    if analysis.treatment is not None:
        _varying_numerators(analysis)
        _rare_treatments(analysis, estimate)
    if analysis.censoring is not None:
        _rare_staying(analysis, estimate)
    if analysis.spec.penalty is not None and _collapsed_share(analysis, estimate) > 0.1:
        _collapse(analysis, estimate)
    else:
        used = follow.used
        warn_of_dominance(follow.table, follow.row[used], estimate.weights[0][used])


def _varying_numerators(analysis: Analysis) -> None:
    for role in NUMERATORS:
        nodes = analysis.spec.formulas[role].variables if role in analysis.spec.formulas else []
        if names := varying_covariates(analysis, nodes, analysis.cohort.evaluator):
            warn(
                AdjustmentWarning,
                f"The {role} has the time-varying covariate {listing(names)}, so the weights do "
                "not remove the confounding by it. Keep it in the denominator only; a numerator "
                f"may hold its baseline value, first({names[0]}), if the MSM does too.",
            )


def _rare_treatments(analysis: Analysis, estimate: WeightEstimate) -> None:
    """A chance is near 0 if it is so for the patient, not just for a rare treatment."""
    treatment = analysis.treatment
    for step in treatment.steps if treatment and treatment.response.levels else ():
        models = step.numerator, step.denominator
        rare = np.zeros(len(step.places), dtype=bool)
        for usual, own in zip(*(chances(model, estimate.fits[model.name]) for model in models)):
            rare |= (own < _RARE) & (own < usual / 100) & (usual > _RULED_OUT)
        if rare.mean() > _SHARE_OF_ROWS:
            rows = analysis.follow.table.describe(step.denominator.rows[rare])
            warn(
                PositivityWarning,
                f"The {step.denominator.name} has fitted probabilities within {_RARE} of 0 or 1 "
                f"on {rows}. Positivity is in doubt: see plot_overlap(), and consider keeping "
                "only the patients who could have had either treatment.",
            )


def _rare_staying(analysis: Analysis, estimate: WeightEstimate) -> None:
    assert analysis.censoring is not None
    model = analysis.censoring.submodels[0]
    log_chance = model.regression.fitted(estimate.fits[model.name], STAYS).log_density[0]
    rare = model.regression.pooling.per_row(log_chance < np.log(_RARE_STAYING))
    if rare.mean() > _SHARE_OF_ROWS / 2:
        warn(
            PositivityWarning,
            f"The censoring model has fitted probabilities of staying below {_RARE_STAYING} on "
            f"{analysis.follow.table.describe(model.rows[rare])}. Positivity is in doubt: hardly "
            "anyone like them stays. Simplify the censoring formula, or end follow-up earlier.",
        )


def warn_of_dominance(table: Table, rows: Ints, weights: Floats) -> None:
    totals = np.bincount(table.patient[rows], weights)
    patients = int(np.count_nonzero(totals))
    few = max(int(patients * _FEW_PATIENTS), min(3, patients // 15))
    heaviest = np.argsort(-totals)[:few]
    if (share := totals[heaviest].sum() / totals.sum()) > 0.5:
        warn(
            ExtremeWeightsWarning,
            f"The weights are dominated by a few patients: {counted(few, 'patient')} of "
            f"{patients:,} ({table.id or 'index'} {listing(table.ids[heaviest], quote=False)}) "
            f"carry {share:.0%} of the total. Check their data and the models; stabilising "
            "numerators or truncation make the weights less extreme.",
        )


def _collapsed_share(analysis: Analysis, estimate: WeightEstimate) -> float:
    factor = (estimate.weights / estimate.initial)[0][analysis.follow.reported]
    return 1.0 if estimate.failures else float(np.mean(factor < _COLLAPSED))


def _collapse(analysis: Analysis, estimate: WeightEstimate) -> None:
    problem = analysis.problem
    penalty = 10.0 ** np.floor(np.log10(max(problem.penalty or 1, 0.1)))
    for _ in range(5):
        penalty *= 10
        trial = point_estimate(replace(problem, penalty=penalty))
        if _collapsed_share(analysis, trial) <= 0.01:
            break
    warn(
        ExtremeWeightsWarning,
        f"With penalty={problem.penalty:g} the weights collapse: calibration cuts "
        f"{_collapsed_share(analysis, estimate):.0%} of them to under a hundredth of their "
        f"initial value. Try penalty={penalty:g}, or balance fewer terms.",
    )
