"""Whether a regime sets a column at baseline too, or only during follow-up."""

from collections.abc import Iterable, Mapping
from typing import Any

from calmsm.analysis.msm.outcome import Outcome
from calmsm.errors import AdjustmentWarning
from calmsm.formula.evaluate import columns_in, columns_read_after
from calmsm.formula.syntax import Node
from calmsm.messages import warn
from calmsm.panel.values import comparable
from calmsm.panel.variation import is_constant_within
from calmsm.panel.visits import Schedule


def names_baseline(schedule: Schedule, value: Any) -> bool:
    """Whether a regime's value for a column is a dict by visit, with one for the baseline."""
    return schedule.has_baseline and isinstance(value, Mapping) and schedule.labels[0] in value


def first_visits_set(outcome: Outcome, name: Any, regime: Mapping[Any, Any]) -> dict[Any, int]:
    """For each of the regime's columns, the first visit at which it replaces what was observed.

    That is the first after baseline, unless the regime names the baseline, or could not be
    followed or would change nothing without it.
    """
    schedule = outcome.study.schedule
    table = schedule.table
    starts = dict.fromkeys(regime, 1)
    if not schedule.has_baseline:
        return starts
    later = _read_after_baseline(outcome, outcome.inputs)
    for column in (each for each in columns_in(outcome.inputs, table) if each in regime):
        if is_constant_within(comparable(table.column(column)), table.patient):
            starts[column] = int(schedule.visit.min())
        elif names_baseline(schedule, regime[column]):
            starts[column] = 0
        elif column not in later:
            is_set = not later & set(regime)
            if is_set:
                starts[column] = int(schedule.visit.min())
            _warn_of_baseline(outcome, name, column, is_set)
    return starts


def _read_after_baseline(outcome: Outcome, nodes: Iterable[Node]) -> set[Any]:
    """The columns whose values during follow-up reach these expressions."""
    schedule = outcome.study.schedule
    names: set[Any] = set()
    for node in nodes:
        if node.is_call("lag"):
            steps = node.argument(1, "k") or node.argument(1, "n")
            if (1 if steps is None else outcome.evaluator.value(steps)) >= schedule.last:
                continue
        if node.args and not node.is_call("first", "at"):
            names |= _read_after_baseline(outcome, node.args)
        else:
            names.update(columns_read_after([node], outcome.evaluator, schedule.origin))
    return names


def _warn_of_baseline(outcome: Outcome, name: Any, column: Any, is_set: bool) -> None:
    """For a column that changes over time, but which the MSM reads only up to baseline."""
    study = outcome.study
    lead = f"The MSM reads {column!r} only up to baseline, so the regime {name!r}"
    if not is_set:
        warn(
            AdjustmentWarning,
            f"{lead}, which starts after baseline, does not change it. Leave {column!r} out of the "
            "regime to keep its observed values; or give it as a dict by visit that includes the "
            f"baseline, {study.schedule.labels[0]}, to set it there too.",
        )
    elif column in columns_in([each.node for each in study.treatments], study.table):
        warn(
            AdjustmentWarning,
            f"{lead} sets it there. The weights model treatment only after baseline, so they do "
            "not remove the confounding of that value. To weight for it, fit the weights without "
            "baseline=.",
        )
