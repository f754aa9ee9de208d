"""Checks of curves: of their groups, and against the weights that they are fitted with."""

from typing import Any, cast

import numpy as np

from calmsm.analysis.curves.compiler import CurveModel, grouping_terms
from calmsm.analysis.curves.fitting import EstimatedCurves
from calmsm.analysis.msm.other_causes import other_statuses
from calmsm.analysis.time_at_risk import warn_of_calendar_time
from calmsm.analysis.trial.study import TrialStudy
from calmsm.analysis.weights.column_roles import unadjusted_covariates, varying_covariates
from calmsm.analysis.weights.compiler import Analysis
from calmsm.checks.msm_warnings import refuse_outcomes_on_padding
from calmsm.checks.trial_outcome_warnings import (
    warn_of_events_as_dropout,
    warn_of_later_covariates,
    warn_of_other_events,
)
from calmsm.checks.weight_warnings import warn_of_dominance
from calmsm.errors import (
    AdjustmentWarning,
    CalmsmError,
    ClusteringWarning,
    CompetingEventWarning,
    DataError,
    QuantityWarning,
)
from calmsm.formula.evaluate import columns_in
from calmsm.messages import listing, warn
from calmsm.panel.values import is_missing


def check_groups(fitted: EstimatedCurves) -> None:
    model = fitted.model
    warn_of_calendar_time(model.left_side, model.study.table)
    if lone := [label for label, is_lone in zip(model.labels, model.is_lone) if is_lone]:
        warn(
            ClusteringWarning,
            f"Group {listing(lone)} has one patient or cluster only, so its standard errors and "
            "limits are NaN. Merge groups, or cluster by a smaller unit.",
        )
    for label, curve, ends in zip(model.labels, fitted.curves, model.ends):
        emptied = curve.group.times[curve.survivors == 0]
        if len(emptied) and emptied[0] < ends[-1]:
            warn(
                QuantityWarning,
                f"In group {label!r}, everyone at risk at {model.time_name} {emptied[0]:.10g} has "
                "an event, so survival stays 0 and those who enter later count for nothing. Start "
                "the curve when more are at risk: keep the rows that end after that time.",
            )


def check_weights(model: CurveModel) -> None:
    study, analysis = model.study, model.study.analysis
    if analysis is not None:
        refuse_outcomes_on_padding(cast(Any, model), analysis)
        _check_follow_up(model, analysis)
        _check_terms(model, analysis)
    elif isinstance(study, TrialStudy):
        warn_of_later_covariates(study, grouping_terms(model.formula.parts[0]), model.evaluator)
        warn_of_events_as_dropout(study, model.left_side[-1].text, model.events.status > 0)
        warn_of_other_events(study, model.left_side[-1].text, model.events.status > 0)
    elif study.is_weighted:
        warn_of_dominance(study.table, study.rows, study.weights)
    _check_statuses(model)


def _check_statuses(model: CurveModel) -> None:
    """Of the rows whose end the weights explain, the checks above have spoken."""
    study, node, patient = model.study, model.left_side[-1], model.study.patient
    rest, latest = model.events.status == 0, np.full(len(study.patient_codes), -np.inf)
    if node.kind == "name" or node.is_call("factor", "as.factor"):
        return
    if (analysis := study.analysis) is not None:
        lost = analysis.follow.last_row[analysis.follow.dropped]
        rest &= ~(analysis.cohort.died[study.rows] | np.isin(study.rows, lost))
    elif isinstance(study, TrialStudy):
        cohort, rows = study.trial.cohort, study.trial.rows.origin[study.rows]
        rest &= ~(cohort.cohort.died[rows] | (cohort.cause[rows] > 0))
    np.maximum.at(latest, patient, model.intervals.stop)
    if found := other_statuses(study, node, rest, model.intervals.stop == latest[patient]):
        warn(
            CompetingEventWarning,
            f"{found} The curves give the risk had that been prevented. For the risk in the "
            f"presence of a competing event, write factor({columns_in([node], study.table)[0]}) "
            "in Surv(); to confirm these curves, put the event in a column of its own.",
        )


def _check_follow_up(model: CurveModel, analysis: Analysis) -> None:
    follow, table, rows = analysis.follow, model.study.table, model.study.rows
    lost, has_event = follow.last_row[follow.dropped], model.events.status > 0
    name = model.left_side[-1].text
    if follow.closing:
        timed = lost[~is_missing(model.evaluator.vector(model.left_side[-2]))[lost]]
        if len(timed):
            raise DataError(
                f"censoring= takes {table.describe(timed)} out of the curves, though they have a "
                f"time in {model.time_name!r}. A curve allows for censoring itself; to weight for "
                "it, split follow-up into visits. If those times are unknown, make them missing."
            )
    if follow.final and follow.schedule.last > 1 and len(model.left_side) == 3:
        raise CalmsmError("A curve uses every visit: fit the weights with outcome_at='every'.")
    if follow.schedule.last > 1 and len(both := np.intersect1d(rows[has_event], lost)):
        warn(
            CompetingEventWarning,
            f"The censoring model counts the event {name!r} as dropout on {table.describe(both)}. "
            "Name every event that ends follow-up in fit_weights, as event=.",
        )
    died = np.setdiff1d(np.flatnonzero(analysis.cohort.died), rows[has_event])
    if len(died := died[np.isin(table.patient[died], table.patient[rows]) | follow.final]):
        warn(
            CompetingEventWarning,
            f"The event= of the weights ends follow-up without {name!r} on {table.describe(died)}. "
            "The curves take that as censoring, and so give the risk had it been prevented. For "
            "the risk in its presence, make it a level of the event: Surv(..., factor(status)).",
        )


def _check_terms(model: CurveModel, analysis: Analysis) -> None:
    nodes = grouping_terms(model.formula.parts[0])
    for role in analysis.spec.numerators:
        if absent := unadjusted_covariates(analysis, role, nodes):
            warn(
                AdjustmentWarning,
                f"The {role} has {listing(absent)}, but the curves are not grouped by it. The "
                "weights leave the confounding by a numerator's covariates in place: take it out "
                f"of the {role}, or use fit_msm with it, and predict_regimes().",
            )
    if analysis.treatments and (names := varying_covariates(analysis, nodes, model.evaluator)):
        warn(
            AdjustmentWarning,
            f"The curves are grouped by the time-varying covariate {listing(names)}. That blocks "
            "the part of the effect that runs through it. Remove it, or use its baseline value, "
            f"first({names[0]}).",
        )
