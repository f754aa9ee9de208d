"""What part each column plays in an analysis: time, treatment, baseline or time-varying."""

from collections.abc import Iterable
from typing import Literal, cast

import numpy as np

from calmsm.analysis.weights.compiler import Analysis
from calmsm.formula.evaluate import Evaluator, columns_in
from calmsm.formula.syntax import Node
from calmsm.formula.terms import Formula
from calmsm.formula.usage import columns_read_after
from calmsm.panel.table import Table
from calmsm.panel.values import as_factor, comparable
from calmsm.panel.variation import follows_treatment, is_constant_within, read_clock

ColumnRole = Literal["treatment", "time", "baseline", "varying"]


def role_of(analysis: Analysis, name: str) -> ColumnRole:
    """Age counts as baseline, and a ready-made lag of the treatment as treatment."""
    known = analysis.column_roles
    if name not in known:
        known[name] = _role(analysis, name)
    return cast(ColumnRole, known[name])


def _role(analysis: Analysis, name: str) -> ColumnRole:
    table, visit = analysis.follow.table, analysis.follow.schedule.visit
    column, nodes = table.column(name), [each.node for each in analysis.treatments]
    if name in columns_in(nodes, table):
        return "treatment"
    if name == table.time or is_constant_within(comparable(column), visit - visit.min()):
        return "time"
    evaluator = analysis.cohort.evaluator
    if any(follows_treatment(table, column, evaluator.vector(node)) for node in nodes):
        return "treatment"
    # Under an irregular schedule a patient's clock runs with time, not with the visit number.
    with np.errstate(invalid="ignore"):
        since = comparable(column) - table.times
    is_fixed = any(is_constant_within(v, table.patient) for v in (comparable(column), since))
    if is_fixed:
        return "baseline"
    clock = read_clock(table, column, visit - visit.min())
    return "varying" if clock is None else "time" if clock.is_shared else "baseline"


def varying_covariates(
    analysis: Analysis, nodes: Iterable[Node], evaluator: Evaluator
) -> list[str]:
    """The time-varying covariates that these terms read after baseline."""
    names = columns_read_after(nodes, evaluator, analysis.follow.schedule.origin)
    return [name for name in names if role_of(analysis, name) == "varying"]


def numerator_covariates(analysis: Analysis, numerator: Formula) -> list[str]:
    names = columns_in(numerator.variables, analysis.follow.table)
    return [name for name in names if role_of(analysis, name) in ("baseline", "varying")]


def unadjusted_covariates(analysis: Analysis, role: str, adjusters: list[Node]) -> list[str]:
    """The covariates of the numerator `role` that these terms do not hold, in any coding."""
    table = analysis.follow.table
    adjusted = columns_in(adjusters, table)
    return [
        name
        for name in numerator_covariates(analysis, analysis.spec.numerators[role])
        if name not in adjusted and not any(_is_recoded(table, name, other) for other in adjusted)
    ]


def _is_recoded(table: Table, name: str, other: str) -> bool:
    """Whether the column `other` carries all that is in `name`."""
    values, theirs = comparable(table.column(name)), comparable(table.column(other))
    codes = as_factor(table.column(other)).codes + 1
    if codes.max() ** 2 <= len(table.ids):
        return is_constant_within(values, codes)
    known = np.isfinite(values + theirs)
    with np.errstate(all="ignore"):
        return bool(abs(np.corrcoef(values[known], theirs[known])[0, 1]) > 1 - 1e-9)
