"""The MSM's columns and predictions on other rows than those it was fitted to."""

from typing import Any

import numpy as np
import pandas as pd

from calmsm.analysis.msm.fitting import EstimatedMSM
from calmsm.analysis.msm.outcome import Outcome
from calmsm.analysis.trial.clone_table import CloneTable, sort_clones
from calmsm.arrays import Floats, Ints
from calmsm.errors import DataError
from calmsm.formula.design import build_design, build_offset
from calmsm.formula.evaluate import Evaluator
from calmsm.formula.history import HISTORY, SUMS
from calmsm.formula.missing import is_unusable
from calmsm.messages import choose, listing
from calmsm.models.links import LINKS
from calmsm.panel.frame import as_frame, column_names
from calmsm.panel.table import Table, require_times, sort_rows

_ROLE = "the prediction"


def evaluator_on(outcome: Outcome, table: Table) -> Evaluator:
    """Knots, scales and levels stay as the fit learned them."""
    return Evaluator(table, outcome.formula.scope, outcome.evaluator.memory)


def columns_on(outcome: Outcome, evaluator: Evaluator, rows: Ints) -> tuple[Floats, Floats]:
    """The orthonormal columns and the offset, on rows where the fit determines the prediction."""
    layout, basis = outcome.regressors.layout, outcome.regressors.basis
    design = build_design(layout.predictor, evaluator, rows, _ROLE, layout)[1]
    values = basis.transform.T @ design[basis.kept]
    if basis.shift is not None:
        values += basis.shift[:, None]
    dropped = np.setdiff1d(np.arange(int(basis.shift is not None), len(design)), basis.kept)
    for column in dropped:
        gap = design[column] - basis.loadings[:, column] @ values
        gap -= 0 if basis.means is None else basis.means[column]
        size = max(np.abs(design[column]).max(), np.linalg.norm(basis.loadings[:, column]))
        if (beyond := np.abs(gap) > 1e-6 * size).any():
            raise DataError(
                f"The prediction on {evaluator.table.describe(rows[beyond])} depends on "
                f"{layout.labels[column]!r}, which the data could not estimate: it was dropped as "
                "aliased. Simplify the MSM, or predict for patterns that occur in the data."
            )
    offset = build_offset(layout.predictor, evaluator, rows, _ROLE)
    return values, np.zeros(len(rows)) if offset is None else offset


def predict(fitted: EstimatedMSM, data: Any, which: str) -> pd.Series:
    choose("which", which, ("mean", "linear"))
    outcome = fitted.outcome
    evaluator, rows = outcome.evaluator, outcome.sample.rows
    if data is not None:
        evaluator = evaluator_on(outcome, _new_table(outcome, as_frame(data)))
        rows = _defined_rows(outcome, evaluator)
    columns, offset = columns_on(outcome, evaluator, rows)
    eta, shift = fitted.params @ columns + offset, outcome.regressors.basis.shift
    # A Cox model's predictions are relative to a row on which every column is 0.
    eta -= 0 if shift is None else fitted.params @ shift
    with np.errstate(over="ignore"):
        values = eta if which == "linear" else LINKS[outcome.link].curve(eta).mean
    return evaluator.table.to_series(values, rows, "predicted")


def _new_table(outcome: Outcome, frame: pd.DataFrame) -> Table:
    old = outcome.sample.table
    if not any(part.is_call(*HISTORY) for node in outcome.inputs for part in node.walk()):
        return sort_rows(frame)
    if absent := [name for name in (old.id, old.time) if name not in column_names(frame)]:
        raise DataError(
            f"The MSM has history functions, so the new data need {listing(absent)}, and each "
            "patient's earlier rows. predict_regimes() builds those rows for you."
        )
    is_cloned = isinstance(old, CloneTable)
    table = sort_clones(frame, old.id) if is_cloned else sort_rows(frame, old.id, old.time)
    require_times(table)
    lacking = np.zeros(len(table), dtype=bool)
    if old.rank is not None:
        rank = np.searchsorted(np.unique(old.times), table.times)
        lacking = ~table.is_first & (np.diff(rank, prepend=0) > 1)
    for part in (p for node in outcome.inputs for p in node.walk() if p.is_call("first", *SUMS)):
        start, needed = part.argument(1, "start"), old.times[old.is_first].max()
        if start is not None:
            needed = max(needed, old.time_value(outcome.evaluator.value(start)))
        lacking |= table.is_first & (table.times > needed)
    if lacking.any():
        raise DataError(
            f"The MSM's history functions need earlier visits than the new data have before "
            f"{table.describe(lacking)}. Predict on whole histories, and select rows afterwards."
        )
    return table


def _defined_rows(outcome: Outcome, evaluator: Evaluator) -> Ints:
    """Rows at times before the fitted ones only supply history; other gaps give NaN."""
    table, sample = evaluator.table, outcome.sample
    usable = ~np.any([is_unusable(evaluator.column(node)) for node in outcome.inputs], axis=0)
    usable = np.broadcast_to(usable, len(table))
    if table.time is not None:
        usable = usable & (table.times >= sample.table.times[sample.rows].min())
    return np.flatnonzero(usable)
