"""What part each column plays in a Study: time, treatment, baseline or time-varying."""

from collections.abc import Iterable
from typing import Literal, cast

import numpy as np
import pandas as pd

from calmsm.analysis.study import Study
from calmsm.formula.evaluate import Evaluator, columns_in, columns_read_after
from calmsm.formula.syntax import Node
from calmsm.formula.terms import Formula
from calmsm.panel.table import Table
from calmsm.panel.values import as_factor, comparable
from calmsm.panel.variation import follows_treatment, is_constant_within, read_clock

ColumnRole = Literal["treatment", "time", "baseline", "varying"]


def role_of(study: Study, name: str) -> ColumnRole:
    """Found once, from the values. Age counts as baseline, and a ready-made lag as treatment."""
    if name in study.added_roles:
        return cast(ColumnRole, study.added_roles[name])
    known = study.cohort.roles
    if name not in known:
        known[name] = _role_in_records(study, name) or _role_in_follow_up(study, name)
    return cast(ColumnRole, known[name])


def _role_in_records(study: Study, name: str) -> ColumnRole | None:
    """Treatment and the cohort's clock show in a patient's whole record."""
    cohort = study.cohort
    table = cohort.table
    nodes = [each.node for each in study.treatments]
    if name in columns_in(nodes, table):
        return "treatment"
    column = table.column(name)
    clocks = (cohort.schedule.visit - cohort.schedule.visit.min(), pd.factorize(table.times)[0])
    if name == table.time or any(is_constant_within(comparable(column), at) for at in clocks):
        return "time"
    if any(follows_treatment(table, column, cohort.evaluator.vector(node)) for node in nodes):
        return "treatment"
    return None


def _role_in_follow_up(study: Study, name: str) -> ColumnRole:
    table = study.table
    column = table.column(name)
    # Under an irregular schedule a patient's clock runs with time, not with the visit number.
    with np.errstate(invalid="ignore"):
        since = comparable(column) - table.times
    if any(is_constant_within(values, table.patient) for values in (comparable(column), since)):
        return "baseline"
    clock = read_clock(table, column, study.schedule.visit - study.schedule.visit.min())
    if clock is None:
        return "varying"
    return "time" if clock.is_shared else "baseline"


def varying_covariates(study: Study, nodes: Iterable[Node], evaluator: Evaluator) -> list[str]:
    """The time-varying covariates that these terms read after baseline."""
    names = columns_read_after(nodes, evaluator, study.schedule.origin)
    return [name for name in names if role_of(study, name) == "varying"]


def numerator_covariates(study: Study, numerator: Formula) -> list[str]:
    """The columns whose confounding a numerator leaves in place."""
    names = columns_in(numerator.variables, study.cohort.table)
    return [name for name in names if role_of(study, name) in ("baseline", "varying")]


def unadjusted_covariates(study: Study, numerator: Formula, adjusters: list[Node]) -> list[str]:
    """The covariates of a numerator that these terms do not hold, in any coding."""
    table = study.table
    adjusted = columns_in(adjusters, table)
    return [
        name
        for name in numerator_covariates(study, numerator)
        if name not in adjusted and not any(_is_recoded(table, name, other) for other in adjusted)
    ]


def _is_recoded(table: Table, name: str, other: str) -> bool:
    """Whether the column `other` carries all that is in `name`."""
    values = comparable(table.column(name))
    theirs = comparable(table.column(other))
    codes = as_factor(table.column(other)).codes + 1
    if codes.max() ** 2 <= len(table.ids):
        return is_constant_within(values, codes)
    known = np.isfinite(values + theirs)
    with np.errstate(all="ignore"):
        return bool(abs(np.corrcoef(values[known], theirs[known])[0, 1]) > 1 - 1e-9)
