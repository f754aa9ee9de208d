"""Checks of an MSM against the weights that it is fitted with."""

import numpy as np

from calmsm.analysis.msm.outcome import Outcome
from calmsm.analysis.msm.predict import columns_on
from calmsm.analysis.weights.column_roles import role_of, unadjusted_covariates, varying_covariates
from calmsm.analysis.weights.compiler import Analysis
from calmsm.checks.weight_warnings import warn_of_dominance
from calmsm.errors import (
    AdjustmentWarning,
    AssignmentWarning,
    CalmsmError,
    CodingWarning,
    CompetingEventWarning,
    DataError,
)
from calmsm.formula.evaluate import columns_in
from calmsm.formula.history import SUMS
from calmsm.formula.syntax import Node
from calmsm.formula.usage import columns_read_after
from calmsm.messages import listing, warn
from calmsm.panel.values import as_numbers, comparable, is_missing
from calmsm.panel.variation import group_values, is_constant_within


def check_outcome(outcome: Outcome) -> None:
    study, analysis = outcome.study, outcome.study.analysis
    _check_event_coding(outcome)
    if analysis is None:
        if study.is_weighted:
            warn_of_dominance(study.table, study.rows, study.weights)
        return
    refuse_outcomes_on_padding(outcome, analysis)
    _check_events(outcome, analysis)
    _check_numerators(outcome, analysis)
    nodes = outcome.adjusters
    for treatment in analysis.spec.treatments:
        if treatment.assignment == "once":
            _check_later_treatment(outcome, treatment.node, nodes)
    if analysis.treatments and (names := varying_covariates(analysis, nodes, outcome.evaluator)):
        warn(
            AdjustmentWarning,
            f"The MSM has the time-varying covariate {listing(names)}. Adjusting for it blocks the "
            "part of the effect that runs through it, which the weights were there to avoid. "
            f"Remove it, or use its baseline value, first({names[0]}).",
        )


def _check_later_treatment(outcome: Outcome, treatment: Node, nodes: list[Node]) -> None:
    table, later = outcome.study.table, outcome.study.schedule.visit > 0
    read = columns_read_after(nodes, outcome.evaluator, table.times[later].min())
    for name in (name for name in columns_in([treatment], table) if name in read):
        if not is_constant_within(comparable(table.column(name))[later], table.patient[later]):
            warn(
                AssignmentWarning,
                f"The MSM uses later values of {name!r}, which change, but assignment='once' "
                "weights for the first only. Use assignment='every', or that first value.",
            )


def _check_event_coding(outcome: Outcome) -> None:
    response, goes_on = outcome.response, ~outcome.study.table.is_last[outcome.study.rows]
    if outcome.has_starts and np.mean(response.values * goes_on) > 0.5:
        warn(
            CodingWarning,
            f"Most rows have the event {response.name!r}, and follow-up goes on after it. "
            f"{response.note or 'An event is coded 1.'} If that is the wrong way round, recode it.",
        )


def refuse_outcomes_on_padding(outcome: Outcome, analysis: Analysis) -> None:
    padding, table = analysis.cohort.padding, outcome.study.table
    names = columns_in(outcome.left_side[-1:], table)
    is_news = np.ones(len(padding), dtype=bool)
    for name in names if len(padding) else ():
        padded, real = as_numbers(padding.column(name)), as_numbers(table.column(name))
        if padded is None or real is None:
            is_news &= ~np.isnan(comparable(padding.column(name)))
            continue
        last = np.full(len(table.ids), np.nan)
        last[table.patient[table.is_last]] = real[table.is_last]
        # Filling with 0, or with the last value, records nothing.
        is_news &= ~np.isnan(padded) & (padded != 0) & (padded != last[padding.patient])
    if is_news.any():
        raise DataError(
            f"The outcome {listing(names)} is recorded on {padding.describe(is_news)} whose "
            "treatment and covariates are all missing, so that they have no weight. Fill those "
            "in, or move the outcome to the row of the treatment that it follows."
        )


def _check_events(outcome: Outcome, analysis: Analysis) -> None:
    follow, table, name = analysis.follow, analysis.follow.table, outcome.response.name
    if outcome.intervals is not None and follow.closing:
        lost, stop = follow.last_row[follow.dropped], outcome.left_side[-2]
        if len(timed := lost[~is_missing(outcome.evaluator.vector(stop))[lost]]):
            raise DataError(
                f"censoring= takes {table.describe(timed)} out of the Cox model, though they have "
                f"a time in {stop.text!r}. A Cox model allows for censoring itself; to weight for "
                "it, split follow-up into visits. If those times are unknown, make them missing."
            )
    if follow.final:
        if outcome.has_starts and follow.schedule.last > 1:
            raise CalmsmError(
                "A Cox model uses every visit: fit the weights with outcome_at='every'."
            )
        died = np.setdiff1d(
            follow.last_row[analysis.cohort.died[follow.last_row]], outcome.study.rows
        )
        if len(died):
            warn(
                CompetingEventWarning,
                f"{listing(analysis.spec.events)} ended follow-up before the final outcome on "
                f"{table.describe(died)}. The MSM describes the survivors, whom treatment may have "
                "selected. Consider a survival or composite outcome.",
            )
    if outcome.is_terminal and follow.schedule.last > 1:
        events = outcome.study.rows[outcome.response.values == 1]
        if len(both := np.intersect1d(events, follow.last_row[follow.dropped])):
            warn(
                CompetingEventWarning,
                f"The censoring model counts the event {name!r} as dropout on "
                f"{table.describe(both)}. Name its column in fit_weights, as event="
                f"{name if name in table.names else 'death'!r}.",
            )


def _check_numerators(outcome: Outcome, analysis: Analysis) -> None:
    for role in analysis.spec.numerators:
        if absent := unadjusted_covariates(analysis, role, outcome.adjusters):
            warn(
                AdjustmentWarning,
                f"The {role} has {listing(absent)}, but the MSM does not. The weights leave the "
                "confounding by a numerator's covariates in place: add it to the MSM, or take it "
                f"out of the {role}.",
            )


def unadjusted_baseline_sums(outcome: Outcome) -> list[str]:
    """Sums of treatment whose part from before follow-up is not in the span of the MSM."""
    study, evaluator, analysis = outcome.study, outcome.evaluator, outcome.study.analysis
    if analysis is None or not analysis.treatments or not study.schedule.has_baseline:
        return []
    table, found = study.table, []
    sums = {
        p.key: p for node in outcome.predictor.variables for p in node.walk() if p.is_call(*SUMS)
    }
    for node in sums.values():
        if not any(role_of(analysis, name) == "treatment" for name in columns_in([node], table)):
            continue
        values = np.nan_to_num(comparable(evaluator.vector(node)))
        before = group_values(np.where(study.schedule.visit == 0, values, np.nan), table.patient)
        before = before[table.patient[study.rows]]
        if np.ptp(before) > 0:
            columns = columns_on(outcome, evaluator, study.rows)[0]
            columns -= columns.mean(axis=1, keepdims=True)
            before -= before.mean()
            left = before - np.linalg.lstsq(columns.T, before, rcond=1e-9)[0] @ columns
            found += [node.text] * bool(left.std() > 1e-6 * before.std())
    return found
