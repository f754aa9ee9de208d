"""Warnings about a trial's weights: a treatment model that misfits its course, and positivity."""

import numpy as np

from calmsm.analysis.trial.compiler import TrialAnalysis
from calmsm.checks.assignment import Remedies, warn_of_fixed_course
from calmsm.engine.trial.estimate import TrialEstimate
from calmsm.errors import ExtremeWeightsWarning, PositivityWarning, VisitWarning
from calmsm.messages import counted, listing, warn

_REMEDIES = Remedies("assignment='initiation'", "fit_weights and assignment='once'")
_RARE = 1e-3
_SHARE_OF_ROWS = 0.01
_FEW_PATIENTS = 0.01


def warn_of_trial(analysis: TrialAnalysis, estimate: TrialEstimate) -> None:
    cohort = analysis.cohort
    if analysis.spec.treatments[0].assignment == "every":
        log_probability = estimate.weigher.log_probabilities["treatment"][0]
        treated, patient = cohort.records.treated * 1.0, cohort.table.patient
        warn_of_fixed_course(
            cohort.treatment.text, ("0", "1"), treated, patient, log_probability, _REMEDIES
        )
    longest = max(len(arm.visits) for arm in analysis.problem.clones.arms)
    if analysis.protocol.grace >= longest:
        warn(
            VisitWarning,
            f"grace={analysis.protocol.grace} counts visits, and no clone is followed beyond "
            f"{longest}. So nobody ever has to start treatment, and such a strategy is usual care. "
            "If you meant days, divide by the length of a visit.",
        )
    for arm, name in enumerate(analysis.protocol.names):
        _rare_staying(analysis, estimate, arm, name)
        _dominance(analysis, estimate, arm, name)


def _rare_staying(analysis: TrialAnalysis, estimate: TrialEstimate, arm: int, name: object) -> None:
    """A chance is near 0 if it is so for the patient, not just for a rare treatment."""
    clones = analysis.problem.clones
    for process, log_probability in estimate.weigher.log_probabilities.items():
        steps = [step for step in clones.arms[arm].steps if step.process == process]
        rare = []
        for step in steps:
            leavers = clones.rows_of(step)[step.uncensored :]
            least = min(_RARE, step.uncensored / len(step.clones) / 100)
            rare.append(leavers[log_probability[0, leavers] > np.log1p(-least)])
        if sum(map(len, rare)) > _SHARE_OF_ROWS * sum(len(step.clones) for step in steps):
            what = "the required treatment" if process == "treatment" else "staying in the study"
            warn(
                PositivityWarning,
                f"Under the strategy {name!r}, the fitted chance of {what} is below {_RARE} on "
                f"{analysis.cohort.table.describe(np.unique(np.concatenate(rare)))}. Positivity is "
                "in doubt: see plot_overlap(), and use eligible to keep the patients who could "
                "have followed every strategy.",
            )


def _dominance(analysis: TrialAnalysis, estimate: TrialEstimate, arm: int, name: object) -> None:
    """At the first follow-up that shows it. Pooled over all of them it would be hidden."""
    clones, table = analysis.problem.clones, analysis.cohort.table
    for k, visit in enumerate(clones.arms[arm].visits):
        weights = estimate.weights[0, clones.starts[arm, visit.clones] + k]
        patient = clones.patient[visit.clones]
        firsts = np.flatnonzero(np.diff(patient, prepend=-1))
        totals = np.add.reduceat(weights, firsts) / weights.sum()
        few = max(int(len(totals) * _FEW_PATIENTS), min(3, len(totals) // 15))
        heaviest = np.argpartition(-totals, few)[:few]
        if (share := totals[heaviest].sum()) > 0.5:
            ids = table.ids[patient[firsts[heaviest[np.argsort(-totals[heaviest])]]]]
            warn(
                ExtremeWeightsWarning,
                f"The weights of the strategy {name!r} are dominated by a few patients: at "
                f"followup {k}, {counted(few, 'patient')} of {len(totals):,} ({table.id} "
                f"{listing(ids, quote=False)}) carry {share:.0%} of the total. Its estimates from "
                "there on rest on them. Check their data and the models, or shorten followup.",
            )
            return
