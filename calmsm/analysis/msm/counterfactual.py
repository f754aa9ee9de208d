"""The cohort's rows as they would be had everyone followed a regime to the last visit."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from calmsm import limits
from calmsm.analysis.msm.outcome import Outcome
from calmsm.analysis.msm.regime_values import planned_values
from calmsm.analysis.weights.column_roles import role_of
from calmsm.arrays import Ints
from calmsm.errors import CalmsmError, DataError
from calmsm.formula.design import term_text
from calmsm.formula.evaluate import columns_in
from calmsm.formula.usage import columns_read_after
from calmsm.messages import listing, suggestion
from calmsm.panel.table import Table
from calmsm.panel.values import Column, comparable, select, take
from calmsm.panel.variation import group_values, is_constant_within, read_clock


@dataclass(frozen=True, eq=False)
class FullFollowUp:
    """Every patient's real rows up to baseline, then one row for each visit."""

    outcome: Outcome
    table: Table
    visit: Ints
    # The real row at the same patient and visit, or -1.
    real: Ints

    def rows_at(self, visits: Ints) -> Ints:
        """Patient by patient."""
        return np.flatnonzero(np.isin(self.visit, visits))

    def under(self, name: str, regime: Any) -> Table:
        real, inputs = self.outcome.sample.table, self.outcome.inputs
        if not isinstance(regime, Mapping) or not regime:
            raise CalmsmError(f"The regime {name!r} must set columns, as in {{'art': 1}}.")
        for column in (column for column in regime if column not in real.names):
            hint = suggestion(str(column), real.names)
            raise DataError(f"There is no column {column!r}, which the regime {name!r} sets.{hint}")
        used = columns_in(inputs, real)
        if not set(regime) & set(used):
            raise DataError(
                f"The regime {name!r} sets {listing(regime)}, which the MSM does not use. "
                f"Set the treatment columns among {listing(used, 20)}."
            )
        layout = self.outcome.regressors.layout
        absorbed = {layout.terms[column] for column in layout.absorbed}
        for term in (t for t in self.outcome.predictor.terms if term_text(t) in absorbed):
            if set(regime) & set(columns_in(list(term), real)):
                raise DataError(
                    f"The regime {name!r} changes {term_text(term)!r}, part of which the Cox model "
                    "could not tell from its baseline hazard. Simplify that term."
                )
        columns = {
            column: self._set(name, column, regime[column])
            if column in regime
            else self._continued(name, column)
            for column in dict.fromkeys([*used, *[real.time] * (real.time is not None)])
        }
        return replace(self.table, columns=columns)

    def _set(self, name: str, column: str, value: Any) -> Column:
        schedule = self.outcome.sample.schedule
        planned = planned_values(schedule, name, column, value)[np.maximum(self.visit, 1) - 1]
        return select(self.visit > 0, planned, take(schedule.table.column(column), self.real))

    def _continued(self, name: str, column: str) -> Column:
        """A column that the regime leaves alone, on the visits that a patient did not reach."""
        outcome, schedule = self.outcome, self.outcome.sample.schedule
        real, analysis = schedule.table, outcome.sample.analysis
        observed, visit = real.column(column), schedule.visit - schedule.visit.min()
        values, own = comparable(observed), self.visit - schedule.visit.min()
        is_treatment = analysis is not None and role_of(analysis, column) == "treatment"
        origin = -np.inf if is_treatment and not schedule.has_baseline else schedule.origin
        if column not in columns_read_after(outcome.inputs, outcome.evaluator, origin):
            return take(observed, self.real)
        rows = np.where(np.isnan(values), np.nan, np.arange(len(real)))
        # A treatment fixed at baseline is a covariate; one that was weighted for is not.
        if not is_treatment or (schedule.has_baseline and is_constant_within(values, real.patient)):
            for group, new in ((real.patient, self.table.patient), (visit, own)):
                if is_constant_within(values, group):
                    example = np.nan_to_num(group_values(rows, group), nan=-1).astype(int)
                    return take(observed, example[new])
            if (clock := read_clock(real, observed, visit)) is not None:
                return clock.start[self.table.patient] + clock.since[own]
        what = "is treatment" if is_treatment else "varies over time"
        raise DataError(
            f"The MSM uses {column!r}, which {what}, but the regime {name!r} leaves it unset. Set "
            "it in the regime, or write it in the MSM through a history function of what the "
            "regime sets, such as lag(art) or cum(art)."
        )


def full_follow_up(outcome: Outcome) -> FullFollowUp:
    sample, schedule = outcome.sample, outcome.sample.schedule
    real, last, patients = sample.table, schedule.last, len(sample.member)
    limits.check_size("The regimes' design", len(outcome.regressors.layout.labels), patients * last)
    inside = np.isin(real.patient, sample.member)
    early, later = (
        np.flatnonzero(inside & ((schedule.visit > 0) == side)) for side in (False, True)
    )
    found = np.full((patients, last), -1)
    found[np.searchsorted(sample.member, real.patient[later]), schedule.visit[later] - 1] = later
    patient = np.concatenate([real.patient[early], np.repeat(sample.member, last)])
    visit = np.concatenate([schedule.visit[early], np.tile(np.arange(1, last + 1), patients)])
    order = np.lexsort((visit, patient))
    rows = np.concatenate([early, found.ravel()])[order]
    patient, visit = patient[order], visit[order]
    planned = np.zeros(last + 1)
    planned[schedule.visit[later]] = real.times[later]
    times = np.where(rows >= 0, real.times[rows], planned[np.maximum(visit, 0)])
    rank = None if real.rank is None else visit - visit.min()
    table = Table(real.frame, real.id, real.time, real.source[rows], patient, real.ids, times, rank)
    return FullFollowUp(outcome, table, visit, rows)
