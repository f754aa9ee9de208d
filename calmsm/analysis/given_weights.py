"""Weights that the user brings: a bare vector, survey weights, or initial weights."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from calmsm.analysis.study import Study
from calmsm.analysis.weights.cohort import Cohort
from calmsm.analysis.weights.specification import Specification
from calmsm.arrays import Floats, Ints
from calmsm.engine.process import Supplied
from calmsm.errors import DataError
from calmsm.formula.evaluate import Evaluator
from calmsm.panel.followup import FollowUp
from calmsm.panel.frame import as_frame
from calmsm.panel.table import Table, require_times, sort_rows
from calmsm.panel.visits import Schedule, visit_labels


def study_of_vector(data: Any, weights: Any, id: Any, time: Any, drop: bool) -> Study:
    """`weights` is a column's name, a vector, or None. With `drop`, it may have missing values."""
    table = sort_rows(as_frame(data), id, time)
    require_times(table)
    values = np.ones(len(table)) if weights is None else table.vector(weights, "weights")
    name = f"Column {weights!r}" if isinstance(weights, str) else "weights"
    if (bad := (values < 0) | np.isinf(values)).any():
        raise DataError(f"{name} is negative or infinite on {table.describe(bad)}. Correct them.")
    rank = pd.factorize(table.times, sort=True)[0]
    is_known = ~np.isnan(values)
    # Leading visits at which nobody has a weight are a baseline, as in Weights.weights.
    visit = rank - (rank[is_known].min() if is_known.any() else 0) + 1
    rows = np.flatnonzero(visit > 0)
    if not (drop or is_known[rows].all()):
        raise DataError(
            f"{name} is missing on {table.describe(rows[~is_known[rows]])}. Give every row a "
            "weight, or pass missing='drop' to leave those rows out."
        )
    given = f"column {weights!r}" if isinstance(weights, str) else "given as a vector"
    study = study_of_rows(table, values, given, visit)
    if weights is None:
        study = replace(study, source="none", title="none")
    study = study.without(np.isnan(study.weights), "a missing weight")
    study = study.without(study.weights == 0, "a weight of zero")
    if len(study.rows) == len(rows):
        return study
    # Estimates do not stand for a patient who has follow-up, but no weight in any of it.
    left_out = np.setdiff1d(table.patient[rows], table.patient[study.rows])
    return replace(study, patient_codes=np.setdiff1d(study.patient_codes, left_out))


def study_of_rows(table: Table, weights: Floats, title: str, visit: Ints | None = None) -> Study:
    """From a weight for each of the table's rows. By default every time is a visit of follow-up."""
    if visit is None:
        visit = pd.factorize(table.times, sort=True)[0] + 1
    schedule = Schedule(table, visit, bool((visit == 0).any()), visit_labels(table, visit))
    rows = np.flatnonzero(visit > 0)
    return Study(
        Specification([], None, table.id, table.time, [], calibrate=False),
        Cohort.plain(schedule, Evaluator(table, {})),
        schedule,
        np.flatnonzero(np.bincount(table.patient[visit >= 0])),
        rows,
        weights[rows],
        "given",
        title=title,
    )


def read_survey(schedule: Schedule, patients: Ints, source: Any) -> Floats | None:
    """A survey weight for each of the table's patients; 0 for those not among `patients`."""
    if source is None:
        return None
    table = schedule.table
    rows = np.flatnonzero(np.isin(table.patient, patients) & (schedule.visit >= 0))
    values = positive_weights(table, source, "sample_weights", rows)
    own = np.zeros(len(table.ids))
    own[table.patient[rows]] = values
    if (varies := ~np.isclose(values, own[table.patient[rows]], rtol=1e-9, atol=0)).any():
        raise DataError(
            f"{_name(source, 'sample_weights')} changes within a patient, on "
            f"{table.describe(rows[varies])}. Give one survey weight per patient. If these are "
            "your own inverse probability weights, pass them to fit_weights as initial=, where "
            "they replace the weights from its models."
        )
    return own


def read_supplied(follow: FollowUp, source: Any) -> Supplied:
    """The `initial` argument on the grid. A row that the data lack follows its patient's last."""
    grid = follow.grid
    log_weights = np.zeros(len(grid))
    log_weights[follow.reported] = np.log(
        positive_weights(follow.table, source, "initial", follow.row[follow.reported])
    )
    latest = np.minimum(follow.last_visit, follow.schedule.last - follow.closing)[grid.patient]
    anchor = np.where(latest > 0, grid.locate(grid.patient, np.maximum(latest, 1)), -1)
    anchor[follow.reported] = follow.reported
    return Supplied(log_weights, anchor, not follow.closing)


def _name(source: Any, argument: str) -> str:
    return f"Column {source!r} ({argument})" if isinstance(source, str) else argument


def positive_weights(
    table: Table, source: Any, argument: str, rows: Ints, allows_zero: bool = False
) -> Floats:
    """An argument's weights on these rows. With `allows_zero`, some but not all may be 0."""
    values = table.vector(source, argument)[rows]
    is_large_enough = values >= 0 if allows_zero and values.any() else values > 0
    if (bad := ~(is_large_enough & np.isfinite(values))).any():
        raise DataError(
            f"{_name(source, argument)} is missing, infinite, zero or negative on "
            f"{table.describe(rows[bad])}. Give a positive weight, or remove those patients."
        )
    return values
