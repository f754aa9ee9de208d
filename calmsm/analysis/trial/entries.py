"""Every entry's rows as they would be under a regime: whom a trial's regimes are averaged over."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from calmsm.analysis.column_roles import role_of
from calmsm.analysis.study import Study
from calmsm.arrays import Floats, Ints
from calmsm.errors import DataError
from calmsm.formula.evaluate import Evaluator, columns_in
from calmsm.formula.history import HISTORY
from calmsm.formula.syntax import Node
from calmsm.formula.usage import columns_read_after
from calmsm.panel.table import Table
from calmsm.panel.values import Column, comparable, take
from calmsm.panel.variation import group_values, is_constant_within, read_clock


class ColumnPath(NamedTuple):
    """A column is its value on the original row of entry, or at the follow-up, or their sum."""

    at_entry: Column | None
    by_followup: Column | None

    def on(self, entry: Ints, followup: Ints) -> Column:
        if self.at_entry is None:
            assert self.by_followup is not None
            return self.by_followup[followup]
        if self.by_followup is None:
            return self.at_entry[entry]
        return comparable(self.at_entry)[entry] + comparable(self.by_followup)[followup]

    @property
    def is_steady(self) -> bool:
        return self.by_followup is None or np.ptp(comparable(self.by_followup)) == 0


def continued(
    study: Study, name: Any, nodes: list[Node], evaluator: Evaluator
) -> ColumnPath | None:
    """How a column goes on from entry; None if these terms read values that cannot be foreseen."""
    if name == "followup":
        return ColumnPath(None, np.arange(study.schedule.last) * 1.0)
    clones, original = study.table, study.cohort.table
    first = original.column(original.time if name == "trial" else name)
    if name == "trial" or name not in columns_read_after(nodes, evaluator, 0):
        return ColumnPath(first, None)
    values, steps = comparable(clones.column(name)), study.schedule.visit - 1
    if is_constant_within(values, clones.patient):
        return ColumnPath(first, None)
    if is_constant_within(values, steps):
        rows = group_values(np.where(np.isnan(values), np.nan, clones.source), steps)
        by_followup = take(clones.column(name), np.nan_to_num(rows, nan=-1).astype(np.intp))
        return ColumnPath(None, by_followup)
    if (clock := read_clock(clones, clones.column(name), steps)) is None:
        return None
    return ColumnPath(None if clock.is_shared else first, clock.since)


@dataclass(frozen=True, eq=False)
class EntryPlan:
    """How to fill in each column that an MSM reads, under one regime."""

    study: Study
    courses: dict[Any, ColumnPath]

    @property
    def traits(self) -> list[Floats]:
        """The values that tell entries apart, on the original rows."""
        return [comparable(c.at_entry) for c in self.courses.values() if c.at_entry is not None]

    def _read_by(self, node: Node) -> list[ColumnPath]:
        return [self.courses[name] for name in columns_in([node], self.study.table)]

    def is_shared(self, node: Node) -> bool:
        """Whether an expression is the same for every entry."""
        return all(course.at_entry is None for course in self._read_by(node))

    def is_steady(self, node: Node) -> bool:
        """Whether an expression is the same at every follow-up."""
        moves = any(part.is_call(*HISTORY) and not part.is_call("first") for part in node.walk())
        return node.is_call("first") or (
            not moves and all(course.is_steady for course in self._read_by(node))
        )

    def table(self, entries: Ints, visits: int) -> Table:
        """`visits` rows for each of these original rows."""
        clone = np.repeat(np.arange(len(entries)), visits)
        followup, original = (
            np.tile(np.arange(visits), len(entries)),
            self.study.cohort.table,
        )
        return replace(
            self.study.table,
            source=np.zeros(len(clone), np.intp),
            patient=clone,
            ids=original.ids[original.patient[entries]],
            times=followup * 1.0,
            rank=followup,
            columns={
                name: each.on(entries[clone], followup) for name, each in self.courses.items()
            },
        )


def plan_entries(
    study: Study,
    name: Any,
    planned: Mapping[Any, Column],
    nodes: list[Node],
    evaluator: Evaluator,
) -> EntryPlan:
    """`planned` has the regime's own columns, by follow-up."""
    courses = {}
    for column in dict.fromkeys([*columns_in(nodes, study.table), "followup"]):
        if column in planned:
            courses[column] = ColumnPath(None, planned[column])
        elif role_of(study, column) == "treatment":
            raise DataError(
                f"The MSM uses {column!r}, but the regime {name!r} leaves it unset. Set it in the "
                "regime, or write it in the MSM through a history function of what the regime sets."
            )
        elif (course := continued(study, column, nodes, evaluator)) is None:
            raise DataError(
                f"The MSM uses {column!r}, which varies over time, but the regime {name!r} leaves "
                f"it unset. Set it in the regime, or use its value at entry, first({column})."
            )
        else:
            courses[column] = course
    return EntryPlan(study, courses)
