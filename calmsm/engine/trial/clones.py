"""Following each entry's clone under one strategy, until it deviates or its record ends."""

from collections.abc import Iterator
from dataclasses import dataclass
from enum import IntEnum
from typing import Literal

import numpy as np

from calmsm.arrays import Bools, Floats, Ints


class Ending(IntEnum):
    """Why a clone has no further row."""

    # The record, or the planned follow-up, is over. An event is one such end.
    STOPPED = 0
    DEVIATED = 1
    DROPPED_OUT = 2
    # Nobody stayed in a step, which ends the strategy for all.
    CUT_SHORT = 3


@dataclass(frozen=True, eq=False)
class Records:
    """The original rows, sorted by patient and visit."""

    treated: Bools
    # The rows that the treatment model, and the dropout models, are fitted to.
    modelled: Bools
    may_drop_out: Bools
    is_last: Bools


@dataclass(frozen=True, eq=False)
class Rule:
    """A strategy requires 0, 1 or nothing (NaN): on each row, or else at each follow-up."""

    required: Floats
    by_row: bool
    grace: int
    intention_to_treat: bool

    def requires(self, rows: Ints, followup: int) -> Floats:
        if self.by_row:
            return self.required[rows]
        return np.full(len(rows), self.required[min(followup, len(self.required) - 1)])


@dataclass(frozen=True, eq=False)
class Step:
    """The clones at risk of being censored, by the number of their entry. Stayers come first."""

    process: Literal["treatment", "censoring"]
    followup: int
    clones: Ints
    uncensored: int


@dataclass(frozen=True, eq=False)
class Visit:
    """`clones` have a row at this follow-up: after the adherence step, before the dropout step."""

    adherence: Step
    clones: Ints
    dropout: Step
    # The clones that deviate here, whether or not their treatment is modelled.
    deviated: Ints


@dataclass(frozen=True, eq=False)
class Arm:
    """One strategy's clones. `length` and `ending` have a value for each entry."""

    visits: list[Visit]
    length: Ints
    ending: Ints
    # The rows on which a clone deviates though its treatment is not modelled.
    unmodelled: Ints
    # The step in which nobody stayed, if there was one.
    empty_step: Step | None

    @property
    def steps(self) -> list[Step]:
        every = (step for visit in self.visits for step in (visit.adherence, visit.dropout))
        return [step for step in every if step.uncensored]


@dataclass(frozen=True, eq=False)
class Clones:
    """Each entry has a clone in each arm. Their rows run by entry, then arm, then follow-up."""

    entries: Ints
    # The patient of each entry.
    patient: Ints
    arms: list[Arm]
    # By arm and entry: where the clone's rows begin.
    starts: Ints
    rows: int

    @classmethod
    def of(cls, entries: Ints, patient: Ints, arms: list[Arm]) -> "Clones":
        length = np.column_stack([arm.length for arm in arms]).astype(np.intp)
        starts = np.cumsum(length).reshape(length.shape) - length
        return cls(entries, patient, arms, np.ascontiguousarray(starts.T), int(length.sum()))

    def rows_of(self, step: Step) -> Ints:
        """The original rows of those at risk."""
        return self.entries[step.clones] + step.followup


def _step(
    process: Literal["treatment", "censoring"], followup: int, clones: Ints, stays: Bools
) -> Step:
    return Step(process, followup, np.append(clones[stays], clones[~stays]), int(stays.sum()))


def walk(records: Records, entries: Ints, rule: Rule, followup: int) -> Iterator[Visit]:
    """`entries` are the rows at which clones enter; `followup` is the most rows that one has."""
    clones = np.arange(len(entries), dtype=np.int32)
    # The rows on which each may still wait. A treated row leaves it none.
    patience = np.full(len(entries), min(rule.grace, followup), dtype=np.int32)
    is_released = np.zeros(len(entries), dtype=bool)
    for k in range(followup):
        rows = entries[clones] + k
        required, treated = rule.requires(rows, k), records.treated[rows]
        is_waiting = (required == 1) & (patience[clones] > 0)
        is_bound = ~(np.isnan(required) | is_waiting | is_released[clones])
        stays = ~is_bound | (treated == required)
        at_risk = is_bound & records.modelled[rows]
        adherence = _step("treatment", k, clones[at_risk], stays[at_risk])
        if rule.grace:
            patience[clones] = np.where(treated, 0, patience[clones] - is_waiting)
        if rule.intention_to_treat:
            is_released[clones] |= treated | ~is_waiting
        deviated, clones, rows = clones[~stays], clones[stays], rows[stays]
        goes_on = ~records.is_last[rows]
        at_risk = records.may_drop_out[rows] & (k + 1 < followup)
        dropout = _step("censoring", k, clones[at_risk], goes_on[at_risk])
        yield Visit(adherence, clones, dropout, deviated)
        if not len(clones := clones[goes_on]):
            return


def follow(records: Records, entries: Ints, rule: Rule, followup: int) -> Arm:
    visits, unmodelled, empty = [], [], None
    length, ending = np.zeros(len(entries), np.int32), np.zeros(len(entries), np.int8)
    for k, visit in enumerate(walk(records, entries, rule, followup)):
        rows = entries[visit.deviated] + k
        unmodelled.append(rows[~records.modelled[rows]])
        ending[visit.deviated] = Ending.DEVIATED
        if _is_empty(visit.adherence):
            ending[visit.clones], empty = Ending.CUT_SHORT, visit.adherence
            break
        if not len(visit.clones):
            break
        visits.append(visit)
        length[visit.clones] += 1
        ending[visit.dropout.clones[visit.dropout.uncensored :]] = Ending.DROPPED_OUT
        if _is_empty(visit.dropout):
            empty = visit.dropout
            break
    return Arm(visits, length, ending, np.concatenate(unmodelled), empty)


def _is_empty(step: Step) -> bool:
    return len(step.clones) > 0 and step.uncensored == 0
