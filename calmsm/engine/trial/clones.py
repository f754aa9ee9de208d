"""Following each entry's clone under one strategy, until it deviates or its record ends."""

from collections.abc import Iterator
from dataclasses import dataclass
from enum import IntEnum
from typing import Literal

import numpy as np

from calmsm.arrays import Bools, Floats, Ints

StepProcess = Literal["treatment", "censoring"]


class Ending(IntEnum):
    """Why a clone has no further row."""

    # The record, or the planned follow-up, is over. An event is one such end.
    STOPPED = 0
    DEVIATED = 1
    DROPPED_OUT = 2
    # All were censored in a step, which ends the strategy for all.
    CUT_SHORT = 3


@dataclass(frozen=True, eq=False)
class Records:
    """The original rows, sorted by patient and visit."""

    treated: Bools
    # The rows on which treatment is decided, and those on which a patient may drop out.
    modelled: Bools
    may_drop_out: Bools
    is_last: Bools
    # The flagged rows, if dropout comes before a row's outcome. They belong to no clone.
    lost_first: Bools | None = None


@dataclass(frozen=True, eq=False)
class Rule:
    """A strategy requires 0, 1 or nothing (NaN): on each row, or else at each follow-up."""

    required: Floats
    by_row: bool
    grace: int
    intention_to_treat: bool

    def requires(self, rows: Ints, followup: int) -> Floats:
        """The treatment required on each of these original rows."""
        if self.by_row:
            return self.required[rows]
        return np.full(len(rows), self.required[min(followup, len(self.required) - 1)])


@dataclass(frozen=True, eq=False)
class Step:
    """The clones at risk of being censored, by their entry's number, with the uncensored first."""

    process: StepProcess
    followup: int
    clones: Ints
    uncensored: int

    @property
    def censors_all(self) -> bool:
        return len(self.clones) > 0 and self.uncensored == 0


@dataclass(frozen=True, eq=False)
class Visit:
    """`clones` have a row at this follow-up.

    Its weight is taken after the adherence step; and after the dropout step too, if that is first.
    """

    adherence: Step
    clones: Ints
    dropout: Step
    # The clones that deviate here, whether or not their treatment is modelled.
    deviated: Ints
    is_dropout_first: bool


@dataclass(frozen=True, eq=False)
class Arm:
    """One strategy's clones. `length` and `ending` have a value for each entry."""

    visits: list[Visit]
    length: Ints
    ending: Ints
    # The rows on which a clone deviates though its treatment is not modelled.
    unmodelled: Ints
    # The step in which all were censored, if there was one.
    empty_step: Step | None

    @property
    def steps(self) -> list[Step]:
        """In order, without those that leave nobody uncensored."""
        every = (step for visit in self.visits for step in (visit.adherence, visit.dropout))
        return [step for step in every if step.uncensored]


class Clones:
    """Each entry has a clone in each arm. Their rows run by entry, then arm, then follow-up."""

    def __init__(self, entries: Ints, patient: Ints, arms: list[Arm]) -> None:
        self.entries = entries
        # The patient of each entry.
        self.patient = patient
        self.arms = arms
        length = np.column_stack([arm.length for arm in arms]).astype(np.intp)
        # By arm and entry: where the clone's rows begin.
        self.starts = np.ascontiguousarray((np.cumsum(length).reshape(length.shape) - length).T)
        self.rows = int(length.sum())

    def rows_of(self, step: Step) -> Ints:
        """The original rows of those at risk."""
        return self.entries[step.clones] + step.followup

    def rows_at_risk(self, process: str, size: int) -> Bools:
        """On each of the `size` original rows, whether some clone is at risk of this censoring."""
        is_at_risk = np.zeros(size, dtype=bool)
        for arm in self.arms:
            for step in filter(None, [*arm.steps, arm.empty_step]):
                if step.process == process:
                    is_at_risk[self.rows_of(step)] = True
        return is_at_risk


def _step(process: StepProcess, followup: int, clones: Ints, uncensored: Bools) -> Step:
    ordered = np.append(clones[uncensored], clones[~uncensored])
    return Step(process, followup, ordered, int(uncensored.sum()))


def walk(records: Records, entries: Ints, rule: Rule, followup: int) -> Iterator[Visit]:
    """`entries` are the rows at which clones enter; `followup` is the most rows that one has."""
    clones = np.arange(len(entries), dtype=np.int32)
    # How many rows of the grace period each has left. A treated row ends it.
    grace_left = np.full(len(entries), min(rule.grace, followup), dtype=np.int32)
    # Under intention to treat: those who are past being censored for non-adherence.
    is_exempt = np.zeros(len(entries), dtype=bool)
    for k in range(followup):
        rows = entries[clones] + k
        required = rule.requires(rows, k)
        treated = records.treated[rows]
        in_grace = (required == 1) & (grace_left[clones] > 0)
        must_adhere = ~(np.isnan(required) | in_grace | is_exempt[clones])
        adheres = ~must_adhere | (treated == required)
        at_risk = must_adhere & records.modelled[rows]
        adherence = _step("treatment", k, clones[at_risk], adheres[at_risk])
        if rule.grace:
            grace_left[clones] = np.where(treated, 0, grace_left[clones] - in_grace)
        if rule.intention_to_treat:
            is_exempt[clones] |= treated | ~in_grace
        deviated = clones[~adheres]
        clones = clones[adheres]
        rows = rows[adheres]
        goes_on = ~records.is_last[rows]
        if records.lost_first is None:
            at_risk = records.may_drop_out[rows] & (k + 1 < followup)
            dropout = _step("censoring", k, clones[at_risk], goes_on[at_risk])
            yield Visit(adherence, clones, dropout, deviated, False)
        else:
            is_seen = ~records.lost_first[rows]
            dropout = _step("censoring", k, clones, is_seen)
            yield Visit(adherence, clones[is_seen], dropout, deviated, True)
        if not len(clones := clones[goes_on]):
            return


def follow(records: Records, entries: Ints, rule: Rule, followup: int) -> Arm:
    """Walk until no clone is left, or until a step censors all who are at risk in it."""
    visits = []
    unmodelled = []
    empty = None
    length = np.zeros(len(entries), np.int32)
    ending = np.zeros(len(entries), np.int8)
    for k, visit in enumerate(walk(records, entries, rule, followup)):
        rows = entries[visit.deviated] + k
        unmodelled.append(rows[~records.modelled[rows]])
        ending[visit.deviated] = Ending.DEVIATED
        if visit.adherence.censors_all:
            ending[visit.clones] = Ending.CUT_SHORT
            ending[visit.dropout.clones] = Ending.CUT_SHORT
            empty = visit.adherence
            break
        if len(visit.clones):
            visits.append(visit)
        length[visit.clones] += 1
        ending[visit.dropout.clones[visit.dropout.uncensored :]] = Ending.DROPPED_OUT
        if visit.dropout.censors_all:
            empty = visit.dropout
            break
    return Arm(visits, length, ending, np.concatenate(unmodelled), empty)
