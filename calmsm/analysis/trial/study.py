"""A trial's clones as the sample of an MSM or of curves. The real patient stays the unit."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from calmsm.analysis.study import Study, read_clusters
from calmsm.analysis.time_at_risk import warn_of_short_visits
from calmsm.analysis.trial.compiler import TrialAnalysis
from calmsm.arrays import Floats, Ints
from calmsm.engine.pipeline import Estimator, Pipeline
from calmsm.engine.trial.estimate import RefittedTrial, TrialEstimate
from calmsm.errors import CalmsmError
from calmsm.formula.evaluate import Evaluator, columns_in
from calmsm.formula.terms import Predictor
from calmsm.messages import counted
from calmsm.panel.frame import Frame, Stored
from calmsm.panel.visits import Schedule


@dataclass(frozen=True, eq=False)
class TrialStudy(Study):
    """Its members are the clones that have a row. With no `found`, its weights are held fixed."""

    trial: TrialAnalysis = field(kw_only=True)
    found: TrialEstimate | None = field(kw_only=True)

    @property
    def owner(self) -> Ints:
        """Each member's real patient."""
        return self.trial.cohort.table.patient[self.trial.rows.entry]

    @property
    def survey(self) -> Floats:
        survey = self.trial.problem.survey
        return np.ones(len(self.patient_codes)) if survey is None else survey[self.owner]

    @property
    def size(self) -> str:
        clones = np.flatnonzero(np.bincount(self.patient))
        patients = counted(len(np.unique(self.owner[clones])), "patient")
        return f"{counted(len(self.rows), 'row')} of {counted(len(clones), 'clone')} of {patients}"

    def population(self, counts: Floats | None = None) -> Floats:
        """Every entry counts once, even if all its clones are censored on their first row."""
        problem = self.trial.problem
        case = np.ones((1, problem.patients)) if counts is None else counts[:, -problem.patients :]
        case = case if problem.survey is None else case * problem.survey
        return case.take(problem.clones.patient, axis=1)

    @property
    def refit(self) -> str:
        models = "every weight model refitted"
        if self.trial.has_learner:
            models = "the learner's chances are held fixed, any other weight model refitted"
        return models + ", and every step calibrated again" * (
            self.trial.problem.calibration is not None
        )

    def pipeline(self, estimator: Estimator, cluster: Ints) -> Pipeline:
        if self.found is None:
            return super().pipeline(estimator, cluster)
        start = {name: fit.params[0] for name, fit in self.found.fits.items()}
        place = None if len(self.rows) == len(self.table) else self.rows
        return Pipeline(RefittedTrial(self.trial.problem, start, place), estimator, cluster)

    def clusters(self, predictor: Predictor, evaluator: Evaluator) -> Ints:
        """Each clone's unit; then each patient's, as those who never enter are resampled too."""
        table = self.trial.cohort.table
        for node in predictor.special("cluster"):
            if added := set(columns_in([node], self.table)) - set(table.names):
                raise node.error(
                    f"A patient's clones must lie in one cluster, so it cannot use {min(added)!r}."
                )
        everyone = np.arange(len(table.ids))
        own = read_clusters(predictor, Evaluator(table, evaluator.scope), everyone)
        return np.concatenate([own[self.owner], own])

    def unweighted(self) -> Study:
        return replace(self, weights=self.survey[self.patient], found=None)


def study_of_trial(analysis: TrialAnalysis, estimate: TrialEstimate) -> TrialStudy:
    table = analysis.rows.table
    assert table.rank is not None
    labels = pd.Index(np.maximum(np.arange(-1, table.rank.max() + 1), 0))
    return TrialStudy(
        Schedule(table, table.rank + 1, False, labels),
        np.arange(len(table.ids)),
        table.source,
        estimate.weights[0],
        f"of an emulated trial ({analysis.protocol.estimand}): {analysis.description}",
        [],
        trial=analysis,
        found=estimate,
    )


def study_for_curves(analysis: TrialAnalysis, estimate: TrialEstimate) -> tuple[Study, str]:
    """With the events as they were read, in one column; and the formula of the risk curves."""
    events, study = analysis.cohort.events, study_of_trial(analysis, estimate)
    if not events:
        raise CalmsmError(
            "curves() needs an event: pass its column to emulate_trial, as in event='death'. For "
            "another kind of outcome, use fit_msm."
        )
    status = np.zeros(len(analysis.cohort.table), np.int16)
    for number, happened in enumerate(events.values(), 1):
        status[happened] = number
    warn_of_short_visits(study, status[analysis.rows.origin[study.rows]] > 0)
    name, values = str(next(iter(events))).replace("`", "'"), status[analysis.rows.origin]
    if len(events) > 1:
        name, values = "event", pd.Categorical.from_codes(values, ["no event", *events], True)
    frame, kept = study.table.frame, ["strategy", "followup"]
    stored = [*map(frame.find, kept), Stored(pd.Series(values, name=name))]
    table = replace(
        study.table, frame=Frame(frame.index, pd.Index([*kept, name]), stored), columns={}
    )
    written = name if name.isidentifier() else f"`{name}`"
    return (
        replace(study, schedule=replace(study.schedule, table=table)),
        f"Surv(followup, followup + 1, {written}) ~ strategy",
    )
