"""What part each column plays in a Study: time, treatment, baseline or time-varying."""

from collections.abc import Iterable
from typing import Literal, cast

import numpy as np
import pandas as pd

from calmsm.analysis.study import Study
from calmsm.arrays import Floats, Ints
from calmsm.errors import CalmsmError
from calmsm.formula.evaluate import Evaluator, columns_in, columns_read_after
from calmsm.formula.syntax import Node
from calmsm.formula.terms import Formula
from calmsm.panel.dependence import centred_within, is_associated, is_product, some_of
from calmsm.panel.derived_columns import (
    Steps,
    follows_from,
    scales_treatment,
    some_patients,
    summarises_treatment,
)
from calmsm.panel.table import Table
from calmsm.panel.treatment_course import nearest_history
from calmsm.panel.values import Column, Factor, comparable
from calmsm.panel.variation import follows_treatment, is_constant_within, read_clock

ColumnRole = Literal["treatment", "time", "baseline", "varying"]
# Most columns are not set by time, and show it on their first rows.
_FIRST_ROWS = 500
_ENOUGH_STEPS = 20_000
# Of a factor or a spline, this many columns are tried in products.
_WIDEST = 6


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
    if name == table.time or _is_set_by_time(study, comparable(column)):
        return "time"
    if any(follows_treatment(table, column, cohort.evaluator.vector(node)) for node in nodes):
        return "treatment"
    if stray := _miscoded_history(study, column):
        cohort.miscoded[name] = stray
        return "treatment"
    return None


def _is_set_by_time(study: Study, values: Floats) -> bool:
    """Whether all patients have the same value at the same visit, or at the same time."""
    for clock in (study.cohort.schedule.visit, study.cohort.table.times):
        parts = (slice(_FIRST_ROWS), slice(None))
        if all(is_constant_within(values[rows], pd.factorize(clock[rows])[0]) for rows in parts):
            return True
    return False


def miscoding_of(study: Study, name: str) -> tuple[str, Ints] | None:
    """The term that a column is taken for despite a few wrong rows, and those rows."""
    cohort = study.cohort
    # A near miss is rare and quick to rule out, while a role is slow to find.
    is_new = name not in cohort.roles and name not in study.added_roles
    if is_new and _miscoded_history(study, cohort.table.column(name)):
        role_of(study, name)
    return cohort.miscoded.get(name)


def _miscoded_history(study: Study, column: Column) -> tuple[str, Ints] | None:
    """The term of treatment history that a column equals but for a few rows, and those rows."""
    cohort = study.cohort
    for node in (each.node for each in study.treatments):
        treatment = comparable(cohort.evaluator.vector(node))
        if found := nearest_history(cohort.table, comparable(column), treatment):
            return found[0].format(node.text), found[1]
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
    if clock is None or _moves_with_treatment(study, comparable(column)):
        return "varying"
    return "time" if clock.is_shared else "baseline"


def closer_role(study: Study, name: str) -> ColumnRole:
    """A slower look at a column that seems to vary freely, before a warning names it."""
    if (role := role_of(study, name)) != "varying" or name in study.added_roles:
        return role
    table, values, treatments = _sample_of_records(study, name)
    if summarises_treatment(table, values, treatments):
        return "treatment"
    is_known = np.isfinite(values)
    if not is_known.any():
        return "varying"
    steps = Steps(table.subset(is_known), values[is_known])
    if not steps.is_one_way:
        return "varying"
    if steps.keeps_time():
        # A slow and steady disease keeps time as well, but treatment changes its pace.
        taken = np.nan_to_num(treatments).reshape(-1, len(table))[:, is_known]
        if not _steps_with_treatment(steps, taken):
            return "baseline"
    return "baseline" if _steps_with_a_clock(study, steps, name) else "varying"


def _sample_of_records(study: Study, name: str) -> tuple[Table, Floats, list[Floats]]:
    """Some patients' records, with the column's values and each treatment's."""
    cohort = study.cohort
    rows = some_patients(cohort.table)
    treatments = [comparable(cohort.evaluator.vector(each.node)[rows]) for each in study.treatments]
    return cohort.table.subset(rows), comparable(cohort.table.column(name)[rows]), treatments


def _steps_with_treatment(steps: Steps, treatments: Floats) -> bool:
    """Whether, among patients at the same level, the next move depends on treatment."""
    rows = np.flatnonzero(~steps.table.is_first)
    columns = np.vstack([steps.moves[rows], treatments[:, rows - 1], treatments[:, rows]])
    columns = centred_within(columns, steps.level[rows - 1])
    return len(treatments) > 0 and is_associated(columns[1:], columns[0], least=0)


def _steps_with_a_clock(study: Study, steps: Steps, name: str) -> bool:
    """Whether it groups a clock in the data, such as age; or runs on from one, as age at entry."""
    table = steps.table
    rank = pd.factorize(table.times)[0]
    by_schedule = pd.factorize(rank[table.first_row] * np.int64(len(table)) + rank)[0]
    for other in (each for each in table.names if each not in (name, table.id)):
        try:
            clock = table.column(other)
        except CalmsmError:
            # A column that the analysis does not use need not be readable.
            continue
        if isinstance(clock, Factor):
            continue
        if is_constant_within(clock, table.patient):
            if steps.rises_with(clock, by_schedule):
                return True
        elif steps.rises_with(clock, 0 * rank) and _role_in_follow_up(study, other) != "varying":
            return True
    return False


def _moves_with_treatment(study: Study, values: Floats) -> bool:
    """A child's weight rises as steadily as age does, but how fast depends on treatment."""
    rows = some_of(np.flatnonzero(~study.table.is_first), _ENOUGH_STEPS)
    visit = study.schedule.visit[rows] - study.schedule.visit.min()
    for treatment in study.treatments:
        taken = comparable(study.cohort.evaluator.vector(treatment.node))
        before, now = (taken[study.records(each)] for each in (rows - 1, rows))
        columns = np.array([values[rows] - values[rows - 1], before, now])
        if not (known := np.isfinite(columns).all(axis=0)).any():
            continue
        step, *doses = centred_within(columns[:, known], visit[known])
        is_exact = step.std() <= 1e-6 * np.abs(columns[0, known]).mean()
        if not is_exact and is_associated(np.array(doses), step, least=0.1):
            return True
    return False


def varying_covariates(study: Study, nodes: Iterable[Node], evaluator: Evaluator) -> list[str]:
    """The time-varying covariates that these terms read after baseline."""
    nodes = list(nodes)
    names = columns_read_after(nodes, evaluator, study.schedule.origin)
    names = [name for name in names if closer_role(study, name) == "varying"]
    if not names:
        return []
    table = evaluator.table
    rows = some_of(np.arange(len(table)))
    harmless = _harmless_values(study, nodes, evaluator, rows)

    def is_ready_made(name: str) -> bool:
        """Such as treatment times sex, or the square of age."""
        values = comparable(table.column(name)[rows])
        is_recoded = any(follows_from(values, each) for each in harmless)
        return is_recoded or is_product(values, harmless) or is_scaled_treatment(study, name)

    return [name for name in names if not is_ready_made(name)]


def is_scaled_treatment(study: Study, name: str) -> bool:
    """Such as cumulative mg per kg. Its role is "varying", since it holds a covariate too."""
    if name in study.added_roles or role_of(study, name) != "varying":
        return False
    return scales_treatment(*_sample_of_records(study, name))


def _harmless_values(
    study: Study, nodes: list[Node], evaluator: Evaluator, rows: Ints
) -> list[Floats]:
    """The time, treatment and baseline variables among these terms and the weight models'."""
    table = evaluator.table
    others = [node for formula in study.spec.formulas.values() for node in formula.variables]
    names = columns_in([*nodes, *others, *(each.node for each in study.treatments)], table)
    varying = {name for name in names if role_of(study, name) == "varying"}
    varying -= {name for name in columns_in(nodes, table) if closer_role(study, name) != "varying"}
    columns = [table.times, *(table.column(name) for name in names if name not in varying)]
    for node in (node for node in nodes if node.kind != "name"):
        if not varying & set(columns_read_after([node], evaluator, study.schedule.origin)):
            columns.append(evaluator.column(node))
    return [values for column in columns for values in numeric_columns(column[rows])[:_WIDEST]]


def numeric_columns(column: Column) -> Floats:
    """As rows: the numbers, or an indicator of each level in use but the first."""
    if not isinstance(column, Factor):
        return np.asarray(column).reshape(len(column), -1).T
    levels = np.unique(column.codes[column.codes >= 0])[1:]
    return np.where(column.codes < 0, np.nan, column.codes == levels[:, None])


def numerator_covariates(study: Study, numerator: Formula) -> list[str]:
    """The columns whose confounding a numerator leaves in place."""
    names = columns_in(numerator.variables, study.cohort.table)
    return [name for name in names if role_of(study, name) in ("baseline", "varying")]
