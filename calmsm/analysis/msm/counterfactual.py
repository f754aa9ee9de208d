"""The cohort's rows as they would be had everyone followed a regime to the last visit."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from calmsm.analysis.column_roles import role_of
from calmsm.analysis.msm.outcome import Outcome
from calmsm.analysis.msm.regime_values import planned_values
from calmsm.analysis.study import Study
from calmsm.arrays import Floats, Ints
from calmsm.errors import CalmsmError, DataError
from calmsm.formula.design import term_text
from calmsm.formula.evaluate import columns_in
from calmsm.formula.usage import columns_read_after
from calmsm.messages import listing, suggestion
from calmsm.panel.table import Table
from calmsm.panel.values import Column, comparable, select, take
from calmsm.panel.variation import group_values, is_constant_within, read_clock
from calmsm.panel.visits import Schedule


@dataclass(frozen=True, eq=False)
class FullFollowUp:
    """Some patients' real rows up to baseline, then one row for each visit."""

    table: Table
    visit: Ints
    # The real row at the same patient and visit, or -1.
    real: Ints

    def rows_at(self, visits: Ints) -> Ints:
        """Patient by patient."""
        return np.flatnonzero(np.isin(self.visit, visits))

    def under(self, plan: Mapping[str, "Filler"]) -> Table:
        return replace(self.table, columns={name: fill(self) for name, fill in plan.items()})


Filler = Callable[[FullFollowUp], Column]


def check_regime(outcome: Outcome, name: str, regime: Any) -> None:
    real = outcome.study.table
    if not isinstance(regime, Mapping) or not regime:
        raise CalmsmError(f"The regime {name!r} must set columns, as in {{'art': 1}}.")
    for column in (column for column in regime if column not in real.names):
        hint = suggestion(str(column), real.names)
        raise DataError(f"There is no column {column!r}, which the regime {name!r} sets.{hint}")
    used = columns_in(outcome.inputs, real)
    if not set(regime) & set(used):
        raise DataError(
            f"The regime {name!r} sets {listing(regime)}, which the MSM does not use. "
            f"Set the treatment columns among {listing(used, 20)}."
        )
    layouts = [cause.regressors.layout for cause in outcome.causes]
    absorbed = {layout.terms[column] for layout in layouts for column in layout.absorbed}
    for term in (t for t in outcome.predictor.terms if term_text(t) in absorbed):
        if set(regime) & set(columns_in(list(term), real)):
            raise DataError(
                f"The regime {name!r} changes {term_text(term)!r}, part of which the Cox model "
                "could not tell from its baseline hazard. Simplify that term."
            )


def plan_regime(outcome: Outcome, name: str, regime: Any) -> dict[str, Filler]:
    """How to fill in each column that the MSM reads."""
    check_regime(outcome, name, regime)
    real = outcome.study.table
    used = columns_in(outcome.inputs, real)
    return {
        column: _set(outcome, name, column, regime[column])
        if column in regime
        else _continued(outcome, name, column)
        for column in dict.fromkeys([*used, *[real.time] * (real.time is not None)])
    }


def _set(outcome: Outcome, name: str, column: str, value: Any) -> Filler:
    schedule = outcome.study.schedule
    planned, observed = planned_values(schedule, name, column, value), schedule.table.column(column)
    return lambda full: select(
        full.visit > 0, planned[np.maximum(full.visit, 1) - 1], take(observed, full.real)
    )


def _continued(outcome: Outcome, name: str, column: str) -> Filler:
    """A column that the regime leaves alone, on the visits that a patient did not reach."""
    schedule = outcome.study.schedule
    real, first = schedule.table, schedule.visit.min()
    observed, visit = real.column(column), schedule.visit - first
    values = comparable(observed)
    is_treatment = bool(outcome.study.treatments) and role_of(outcome.study, column) == "treatment"
    origin = -np.inf if is_treatment and not schedule.has_baseline else schedule.origin
    if column not in columns_read_after(outcome.inputs, outcome.evaluator, origin):
        return lambda full: take(observed, full.real)

    def examples(group: Ints) -> Ints:
        rows = np.where(np.isnan(values), np.nan, np.arange(len(real)))
        return np.nan_to_num(group_values(rows, group), nan=-1).astype(int)

    is_fixed = is_constant_within(values, real.patient)
    # A treatment fixed at baseline is a covariate; one that was weighted for is not.
    if not is_treatment or (schedule.has_baseline and is_fixed):
        if is_fixed:
            by_patient = examples(real.patient)
            return lambda full: take(observed, by_patient[full.table.patient])
        if is_constant_within(values, visit):
            by_visit = examples(visit)
            return lambda full: take(observed, by_visit[full.visit - first])
        if (clock := read_clock(real, observed, visit)) is not None:
            return lambda full: clock.start[full.table.patient] + clock.since[full.visit - first]
    what = "is treatment" if is_treatment else "varies over time"
    raise DataError(
        f"The MSM uses {column!r}, which {what}, but the regime {name!r} leaves it unset. Set "
        "it in the regime, or write it in the MSM through a history function of what the "
        "regime sets, such as lag(art) or cum(art)."
    )


def follow_up_blocks(study: Study, last: int, size: int) -> Iterator[tuple[slice, FullFollowUp]]:
    """Through visit `last`, for `size` of the sample's members at a time."""
    schedule = study.schedule
    planned, origin = np.zeros(schedule.last + 1), int(schedule.visit.min())
    planned[np.maximum(schedule.visit, 0)] = study.table.times
    for at in (slice(start, start + size) for start in range(0, len(study.patient_codes), size)):
        yield at, _full_follow_up(schedule, study.patient_codes[at], planned[: last + 1], origin)


def _full_follow_up(schedule: Schedule, member: Ints, planned: Floats, origin: int) -> FullFollowUp:
    """`planned` has the time of each visit from 0, and `origin` is the earliest visit."""
    real, last = schedule.table, len(planned) - 1
    begin, end = np.searchsorted(real.patient, [member[0], member[-1] + 1])
    inside = begin + np.flatnonzero(np.isin(real.patient[begin:end], member))
    inside = inside[schedule.visit[inside] <= last]
    early, later = (inside[(schedule.visit[inside] > 0) == side] for side in (False, True))
    found = np.full((len(member), last), -1)
    found[np.searchsorted(member, real.patient[later]), schedule.visit[later] - 1] = later
    patient = np.concatenate([real.patient[early], np.repeat(member, last)])
    visit = np.concatenate([schedule.visit[early], np.tile(np.arange(1, last + 1), len(member))])
    order = np.lexsort((visit, patient)) if len(early) else slice(None)
    rows = np.concatenate([early, found.ravel()])[order]
    patient, visit = patient[order], visit[order]
    times = np.where(rows >= 0, real.times[rows], planned[np.maximum(visit, 0)])
    rank = None if real.rank is None else visit - origin
    table = Table(real.frame, real.id, real.time, real.source[rows], patient, real.ids, times, rank)
    return FullFollowUp(table, visit, rows)
