"""A term, an eligibility rule or a strategy that reads what comes later."""

from collections.abc import Iterable, Iterator

import numpy as np

from calmsm.analysis.column_roles import role_of
from calmsm.analysis.study import Study
from calmsm.arrays import Ints
from calmsm.checks.outcome_use import OutcomeUse
from calmsm.errors import AdjustmentWarning
from calmsm.formula.evaluate import Evaluator, columns_in
from calmsm.formula.probes import reads_unlagged, rows_reading_ahead
from calmsm.formula.syntax import Node
from calmsm.formula.terms import Term
from calmsm.messages import warn
from calmsm.panel.dependence import is_recoding, some_of
from calmsm.panel.treatment_course import Future
from calmsm.panel.values import comparable

_PAST_ONLY = "Use only what is known by then, such as first(x), lag(x, fill=0) or ever(x)"


def weights_read_ahead(study: Study) -> None:
    """What comes after a treatment, or after a dropout, cannot confound it."""
    evaluator = study.cohort.evaluator
    modelled = [(t.arguments.suffix, t.arguments.formulas, t.rows) for t in study.treatments]
    if study.dropout is not None and study.dropout.causes:
        modelled.append(("", study.dropout.arguments.formulas, study.dropout.causes[0].rows))
    for suffix, formulas, rows in modelled:
        for role, formula in formulas.items():
            terms = [term for part in formula.parts for term in part.terms]
            for node, early in _reading_ahead(terms, evaluator, rows):
                warn(
                    AdjustmentWarning,
                    f"In {role}{suffix}, {node.text!r} reads a later visit on "
                    f"{evaluator.table.describe(early)}. Treatment can change what comes later, so "
                    f"weights that balance it are biased. {_PAST_ONLY}.",
                )


def condition_reads_ahead(study: Study) -> None:
    """Selection on what comes later gives immortal time."""
    table = study.cohort.table
    for name, node, scope, rows in study.conditions:
        evaluator = Evaluator(table, scope)
        found = [
            f"reads a later visit on {table.describe(np.unique(early))}"
            for _, early in _reading_ahead([(node,)], evaluator, rows, is_new=True)
        ]
        # Those who were turned away show what an eligibility column is made from.
        found += [
            f"has {column!r}, which follows from later values of {treatment!r}"
            for column, treatment in _made_from_later(study, [node], None)
        ]
        found += [
            f"has {column!r}, which follows from how or when follow-up ends"
            for column in _made_from_the_end(study, [node])
        ]
        if found:
            warn(
                AdjustmentWarning,
                f"{name}, {node.text!r}, {found[0]}. That selects patients by what happens to them "
                f"afterwards, such as surviving, and so biases the risks. {_PAST_ONLY}.",
            )


def term_reads_ahead(study: Study, outcome: OutcomeUse) -> None:
    """A patient must survive to the time that the term reads, so the time before is immortal."""
    table = study.table
    for node, early in _reading_ahead(outcome.products, outcome.evaluator, study.rows):
        warn(
            AdjustmentWarning,
            f"In the {outcome.name}, {node.text!r} reads a later visit on {table.describe(early)}. "
            f"Their outcomes come before it, so the estimates are biased. {_PAST_ONLY}.",
        )
    for name, treatment in _made_from_later(study, outcome.terms, study.rows):
        instead = f"{treatment} itself, or ever({treatment})"
        warn(
            AdjustmentWarning,
            f"In the {outcome.name}, {name!r} follows from later values of {treatment!r}, as 'ever "
            "treated' does. So it counts time before a treatment as treated (immortal time), which "
            f"no weight corrects. Use {'strategy' if study.copies else instead}.",
        )
    for name in _made_from_the_end(study, outcome.terms):
        warn(
            AdjustmentWarning,
            f"In the {outcome.name}, {name!r} follows from how or when each patient's follow-up "
            "ends. Patients must survive to have some of its values (immortal time), so the "
            f"estimates are biased. {_PAST_ONLY}.",
        )


def _reading_ahead(
    terms: Iterable[Term], evaluator: Evaluator, rows: Ints, is_new: bool = False
) -> Iterator[tuple[Node, Ints]]:
    """Each variable that reads a later row, and where. `is_new` if it is yet to be evaluated."""
    told = set()
    for term in terms:
        for node in (node for node in term if node.key not in told):
            if is_new and any(callable(each) for each in evaluator.scope.values()):
                evaluator.column(node)
            early = rows_reading_ahead(node, evaluator, rows)
            # In at(x, 2):I(visit >= 2), the other variable switches it off until then.
            for other in (other for other in term if other is not node and len(early)):
                values = comparable(evaluator.column(other)[early])
                early = early[(values != 0).reshape(len(early), -1).any(axis=1)]
            if len(early):
                told.add(node.key)
                yield node, early


def _made_from_later(
    study: Study, nodes: list[Node], rows: Ints | None
) -> Iterator[tuple[str, str]]:
    """Each column that was made from a treatment's later values, with that treatment.

    It is judged on each patient's first record behind the Study's `rows`; or else their very first.
    """
    cohort = study.cohort
    table = cohort.table
    if cohort.schedule.is_single or not study.treatments:
        return
    own = columns_in([each.node for each in study.treatments], table)
    names = [n for n in columns_in(nodes, table) if n not in own]
    names = [n for n in names if any(reads_unlagged(node, [n]) for node in nodes)]
    if not names:
        return
    first = np.flatnonzero(table.is_first) if rows is None else study.first_records(rows)
    for treatment in study.treatments:
        future = Future(table, comparable(cohort.evaluator.vector(treatment.node)), first)
        confounders = columns_in(treatment.arguments.formulas["denominator"].variables, table)
        for name in names:
            values = comparable(table.column(name))
            is_later = future.determines(values, exactly=name in confounders)
            # On last rows "ever treated" does follow from the history, and so may have that role.
            if is_later and role_of(study, name) != "time":
                yield name, treatment.node.text


def _made_from_the_end(study: Study, nodes: list[Node]) -> Iterator[str]:
    """Each fixed column that gives away who has the event, or the length of follow-up."""
    table = study.cohort.table
    if study.cohort.schedule.is_single or not study.cohort.died.any():
        return
    last = some_of(np.flatnonzero(table.is_last))
    first = table.patient.searchsorted(table.patient[last])
    died = study.cohort.died[last]
    visit = study.cohort.schedule.visit[last]
    for name in (name for name in columns_in(nodes, table) if name != table.id):
        values = comparable(table.column(name)[first])
        # The year of entry sets the length of follow-up too, but not for those who die.
        is_length = all(is_recoding(values[rows], visit[rows]) for rows in (died, slice(None)))
        if (is_length or is_recoding(values, died * 1.0)) and role_of(study, name) == "baseline":
            yield name
