"""Weights that the user brings: survey weights, and initial weights of their own."""

from typing import Any

import numpy as np

from calmsm.arrays import Floats, Ints
from calmsm.engine.process import Supplied
from calmsm.errors import DataError
from calmsm.panel.followup import FollowUp
from calmsm.panel.table import Table


def _name(source: Any, argument: str) -> str:
    return f"Column {source!r} ({argument})" if isinstance(source, str) else argument


def _require_positive(table: Table, values: Floats, rows: Ints, name: str) -> None:
    if (bad := ~((values[rows] > 0) & np.isfinite(values[rows]))).any():
        raise DataError(
            f"{name} is missing, infinite, zero or negative on {table.describe(rows[bad])}. "
            "Give a positive weight, or remove those patients."
        )


def read_survey(follow: FollowUp, source: Any) -> Floats:
    table, name = follow.table, _name(source, "sample_weights")
    values = table.vector(source, "sample_weights")
    own = np.full(len(table.ids), np.nan)
    own[follow.patient_codes] = values[follow.last_row]
    rows = np.flatnonzero(
        np.isin(table.patient, follow.patient_codes) & (follow.schedule.visit >= 0)
    )
    _require_positive(table, values, rows, name)
    if (varies := ~np.isclose(values[rows], own[table.patient[rows]], rtol=1e-9, atol=0)).any():
        raise DataError(
            f"{name} changes within a patient, on {table.describe(rows[varies])}. Give one survey "
            "weight per patient; weights that change over time belong in initial=."
        )
    return own[follow.patient_codes]


def read_supplied(follow: FollowUp, source: Any) -> Supplied:
    grid, rows = follow.grid, follow.row[follow.reported]
    values = follow.table.vector(source, "initial")
    _require_positive(follow.table, values, rows, _name(source, "initial"))
    log_weights = np.zeros(len(grid))
    log_weights[follow.reported] = np.log(values[rows])
    latest = np.minimum(follow.last_visit, follow.schedule.last - follow.closing)[grid.patient]
    anchor = np.where(latest > 0, grid.locate(grid.patient, np.maximum(latest, 1)), -1)
    anchor[follow.reported] = follow.reported
    return Supplied(log_weights, anchor, not follow.closing)
