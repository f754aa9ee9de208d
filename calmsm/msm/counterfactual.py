"""The cohort's rows as they would be had everyone followed a regime to the last visit."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from calmsm import limits
from calmsm.arrays import Floats, Ints
from calmsm.diagnostics.roles import role_of
from calmsm.errors import CalmsmError, DataError
from calmsm.formula.evaluate import columns_in
from calmsm.formula.usage import columns_read_after
from calmsm.messages import listing, suggestion
from calmsm.msm.outcome import Outcome
from calmsm.panel.columns import read_column
from calmsm.panel.table import Table
from calmsm.panel.values import Column, Factor, as_numbers, comparable, is_missing, select, take
from calmsm.panel.variation import follows_schedule, group_values, is_constant_within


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
        columns = {
            column: self._set(name, column, regime[column])
            if column in regime
            else self._continued(name, column)
            for column in dict.fromkeys([*used, *[real.time] * (real.time is not None)])
        }
        return replace(self.table, columns=columns)

    def _set(self, name: str, column: str, value: Any) -> Column:
        schedule, what = self.outcome.sample.schedule, f"The regime {name!r} sets {column!r} to"
        cells = list(value) if pd.api.types.is_list_like(value) else [value] * schedule.last
        if isinstance(value, Mapping):
            cells = [value.get(label) for label in schedule.labels[1:]]
        if len(cells) != schedule.last:
            raise DataError(
                f"{what} {len(cells)} values. Give one, or one for each of the {schedule.last} "
                f"visits after baseline ({listing(schedule.labels[1:], quote=False)})."
            )
        given = read_column(pd.Series(cells, name=column, dtype=object), lambda rows: "the regime")
        if is_missing(given).any():
            raise DataError(f"{what} a missing value. Give a value for every visit after baseline.")
        observed = schedule.table.column(column)
        if isinstance(observed, Factor):
            given = _as_levels_of(observed, given, what)
        elif (given := as_numbers(given)) is None:  # type: ignore[assignment]
            raise DataError(f"{what} text, but the column holds numbers.")
        planned = given[np.maximum(self.visit, 1) - 1]
        return select(self.visit > 0, planned, take(observed, self.real))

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
                    return take(
                        observed, np.nan_to_num(group_values(rows, group), nan=-1).astype(int)[new]
                    )
            if follows_schedule(real, observed, schedule.visit):
                start: Floats = values[real.first_row]
                since = group_values(values - start, visit)[own]
                return group_values(start, real.patient)[self.table.patient] + since
        if column == real.time and not any(
            column in columns_in([node], real) for node in outcome.inputs
        ):
            return take(observed, self.real)
        what = "is treatment" if is_treatment else "varies over time"
        raise DataError(
            f"The MSM uses {column!r}, which {what}, but the regime {name!r} leaves it unset. Set "
            "it in the regime, or write it in the MSM through a history function of what the "
            "regime sets, such as lag(art) or cum(art)."
        )


def _as_levels_of(observed: Factor, given: Column, what: str) -> Factor:
    numbers, own = (
        as_numbers(given),
        as_numbers(Factor(np.arange(len(observed.levels)), observed.levels)),
    )
    if numbers is not None and own is not None:
        matches = numbers[:, None] == own
        codes = np.where(matches.any(axis=1), matches.argmax(axis=1), -1)
    else:
        codes = (
            given.with_levels(observed.levels).codes
            if isinstance(given, Factor)
            else np.array([-1])
        )
    if (codes < 0).any():
        raise DataError(f"{what} a value that is not among its levels, {listing(observed.levels)}.")
    return replace(observed, codes=codes)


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
    patient, visit, rows = (
        patient[order],
        visit[order],
        np.concatenate([early, found.ravel()])[order],
    )
    planned = np.zeros(last + 1)
    planned[schedule.visit[later]] = real.times[later]
    times = np.where(rows >= 0, real.times[rows], planned[np.maximum(visit, 0)])
    rank = None if real.rank is None else visit - visit.min()
    table = Table(real.frame, real.id, real.time, real.source[rows], patient, real.ids, times, rank)
    return FullFollowUp(outcome, table, visit, rows)
