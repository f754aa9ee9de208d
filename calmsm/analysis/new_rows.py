"""A fitted model's columns on other rows than those it was fitted to."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from calmsm.analysis.regressors import Regressors
from calmsm.arrays import Bools, Floats, Ints
from calmsm.errors import DataError
from calmsm.formula.evaluate import Evaluator
from calmsm.formula.history import HISTORY, SUMS
from calmsm.formula.missing import is_unusable
from calmsm.formula.syntax import Node
from calmsm.messages import listing
from calmsm.panel.frame import column_names
from calmsm.panel.table import Table, require_times, sort_rows
from calmsm.panel.values import as_factor


def evaluator_for(frame: pd.DataFrame, fitted: Evaluator, nodes: Sequence[Node]) -> Evaluator:
    """Knots, scales and levels stay as the fit learned them."""
    calls = [part for node in nodes for part in node.walk() if part.is_call(*HISTORY)]
    table = _histories(frame, fitted, calls) if calls else sort_rows(frame)
    return Evaluator(table, fitted.scope, fitted.memory)


def _histories(frame: pd.DataFrame, fitted: Evaluator, calls: list[Node]) -> Table:
    """The new rows by patient and time, or an error if they lack visits that `calls` read."""
    old = fitted.table
    if absent := [name for name in (old.id, old.time) if name not in column_names(frame)]:
        raise DataError(
            f"The model has {calls[0].text}, so the new data need {listing(absent)}, and each "
            "patient's earlier rows."
        )
    table = old.sorted_like(frame)
    require_times(table)
    lacking = np.zeros(len(table), dtype=bool)
    if old.rank is not None:
        rank = np.searchsorted(np.unique(old.times), table.times)
        lacking = ~table.is_first & (np.diff(rank, prepend=0) > 1)
    for call in (call for call in calls if call.is_call("first", *SUMS)):
        start = call.argument(1, "start")
        needed = old.times[old.is_first].max()
        if start is not None:
            needed = max(needed, old.time_value(fitted.value(start)))
        lacking |= table.is_first & (table.times > needed)
    if lacking.any():
        raise DataError(
            f"The model's history functions need earlier visits than the new data have before "
            f"{table.describe(lacking)}. Predict on whole histories, and select rows afterwards."
        )
    return table


def defined_on(regressors: Regressors, fitted: Evaluator, evaluator: Evaluator) -> Bools:
    """Rows on which every term has a value, at no level that only unmodelled rows had."""
    defined = np.ones(len(evaluator.table), dtype=bool)
    for piece in (piece for term in regressors.layout.pieces for piece in term):
        column = evaluator.column(piece.node)
        defined &= ~is_unusable(column)
        if piece.levels is not None:
            given = as_factor(column)
            known = as_factor(fitted.column(piece.node)).used_levels()
            is_modelled = given.with_levels(piece.levels).codes >= 0
            # A level that the data never had stays, to be refused as the slip that it may be.
            defined &= is_modelled | (given.with_levels(known).codes < 0)
    return defined


def basis_of(regressors: Regressors, design: Floats) -> tuple[Floats, Ints]:
    """The orthonormal columns, and for each row a column dropped as aliased that it depends on.

    That is -1 where there is none.
    """
    basis = regressors.basis
    values = basis.transform.T @ design[basis.kept]
    if basis.shift is not None:
        values += basis.shift[:, None]
    beyond = np.full(design.shape[1], -1)
    for column in np.setdiff1d(np.arange(int(basis.shift is not None), len(design)), basis.kept):
        gap = design[column] - basis.loadings[:, column] @ values
        gap -= 0 if basis.means is None else basis.means[column]
        size = max(np.abs(design[column]).max(initial=0), np.linalg.norm(basis.loadings[:, column]))
        beyond[(np.abs(gap) > 1e-6 * size) & (beyond < 0)] = column
    return values, beyond


def basis_on(regressors: Regressors, evaluator: Evaluator, rows: Ints) -> tuple[Floats, Bools]:
    """The orthonormal columns, and the rows that depend on a column dropped as aliased."""
    values, aliased = basis_of(regressors, regressors.layout.build(evaluator, rows))
    return values, aliased >= 0
