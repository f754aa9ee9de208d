"""Signs that a row's dropout and outcome are not in the order that the weights assume."""

import numpy as np

from calmsm.analysis.lost_outcomes import (
    assumes_outcome_first,
    dropout_first,
    dropout_rows,
    empty_at_dropout,
)
from calmsm.analysis.study import Study
from calmsm.checks.outcome_use import OutcomeUse
from calmsm.errors import CodingWarning, FormulaError
from calmsm.formula.evaluate import columns_in
from calmsm.formula.probes import refuse_own_response
from calmsm.messages import warn
from calmsm.panel.values import as_numbers, is_missing

# Zeros on every dropout's row are told if their probability is below exp(-30). The margin allows
# for dropout that is far more common among those whose outcome is 0.
_IMPROBABLE = -30
_MOST_NONZERO = 0.99
_ASSUMED = (
    "The weights assume that a row's outcome is seen before its dropout, so they do not make up "
    "for outcomes that were lost there, and the estimates may be biased."
)


def dropout_reads_event(study: Study) -> None:
    """No flagged row has an event, so such a term would leave the events unweighted."""
    spec = study.spec
    if spec.dropout is None or not spec.censored_before_outcome:
        return
    terms = [term for formula in spec.dropout.formulas.values() for term in formula.variables]
    visit = study.cohort.schedule.visit
    first = np.flatnonzero(visit == 1)
    for event in spec.later_nodes[: len(spec.events)]:
        for term in terms:
            try:
                refuse_own_response(event, [term], study.cohort.evaluator, first, first)
            except FormulaError:
                raise term.error(
                    "With censored_before_outcome=True, dropout comes before the row's own "
                    f"{event.text!r}, and so cannot depend on it. Remove this term."
                ) from None


def outcome_empty_at_dropout(study: Study, outcome: OutcomeUse) -> None:
    """Whether those rows were left out, or the formula or a second column fills them in."""
    if not assumes_outcome_first(study):
        return
    table = study.table
    names = columns_in(outcome.left_side[-1:], table)
    # Where the outcome is an event, the weights' own columns show whether it could be seen.
    names += [name for name in study.spec.events if outcome.events and name in table.names]
    for name in dict.fromkeys(names):
        if len(rows := empty_at_dropout(study, is_missing(table.column(name)))):
            where = study.cohort.table.describe(np.unique(study.records(rows)))
            warn(
                CodingWarning,
                f"Column {name!r} is empty on {where} on which they drop out. {_ASSUMED} If "
                f"dropout came first, {dropout_first(study, name)}",
            )
            return


def outcome_zero_at_dropout(study: Study, outcome: OutcomeUse) -> None:
    """An event that ends follow-up is 0 at dropout in either order, so it shows nothing."""
    if study.dropout is None or outcome.has_times or outcome.events:
        return
    table = study.table
    causes = study.dropout.arguments.causes.values()
    predictors = columns_in([node for each in causes for node in each.variables], table)
    for name in columns_in(outcome.left_side[-1:], table):
        if name in predictors or (values := as_numbers(table.column(name))) is None:
            continue
        for rows in dropout_rows(study) if (values == 0).any() else ():
            if not len(rows) or (values[rows] != 0).any():
                continue
            visit = np.maximum(study.schedule.visit, 0)
            goes_on = ~table.is_last & ~np.isnan(values)
            sizes = np.maximum(np.bincount(visit, goes_on), 1)
            nonzero = (np.bincount(visit, goes_on & (values != 0)) / sizes)[visit[rows]]
            if np.log1p(-np.minimum(nonzero, _MOST_NONZERO)).sum() < _IMPROBABLE:
                where = study.cohort.table.describe(np.unique(study.records(rows)))
                warn(
                    CodingWarning,
                    f"Column {name!r} is 0 on all {where} on which they drop out, though often "
                    f"not on other rows. {_ASSUMED} If 0 stands for an outcome that was never "
                    f"seen, make it empty and {dropout_first(study, name)}",
                )
                return
