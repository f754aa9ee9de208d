"""Compiling the treatment formulas: which rows are modelled, the models, the balance columns."""

from dataclasses import dataclass

import numpy as np

from calmsm.analysis.regressors import Regressors
from calmsm.analysis.responses import Response, after_first_change, read_treatment
from calmsm.analysis.weights.cohort import Cohort
from calmsm.analysis.weights.specification import Specification
from calmsm.analysis.weights.submodel import (
    Submodel,
    build_submodel,
    slot_regressors,
    split_density,
    spread_kinds,
)
from calmsm.arrays import Bools, Floats, Ints
from calmsm.engine.problem import WeightModel
from calmsm.errors import AssignmentWarning, CalmsmError, DataError
from calmsm.formula.evaluate import Evaluator
from calmsm.formula.missing import is_unusable, require_values
from calmsm.formula.syntax import Node
from calmsm.formula.usage import refuse_own_response
from calmsm.messages import choose, warn
from calmsm.models.families import FAMILIES
from calmsm.panel.followup import FollowUp
from calmsm.panel.values import comparable

_ROLE = "the treatment model"
_MOVE_THE_EVENT = (
    "These rows record an event. If it came before the visit, flag it on the patient's last row "
    "with a treatment. Do not remove the patients."
)


@dataclass(frozen=True, eq=False)
class Step:
    """One factor of the treatment's density, on the grid rows `places`."""

    places: Ints
    numerator: Submodel
    denominator: Submodel
    balance: list[Regressors]
    models: tuple[WeightModel, WeightModel]


@dataclass(frozen=True, eq=False)
class Treatment:
    node: Node
    response: Response
    family: str
    link: str
    steps: list[Step]
    # Each linear predictor's balance columns, on the whole grid.
    columns: list[Floats]
    levels: Bools


def compile_treatment(spec: Specification, follow: FollowUp, cohort: Cohort) -> Treatment:
    node, evaluator = spec.formulas["denominator"].response, cohort.evaluator
    assert node is not None
    modelled = _modelled_places(spec, node, follow, evaluator)
    modelled_rows = follow.row[modelled]
    deaths = modelled_rows[cohort.died[modelled_rows]]
    require_values(evaluator, node, deaths, _ROLE, _MOVE_THE_EVENT)
    response, family = _read(spec, node, evaluator, modelled_rows)
    links = FAMILIES[family].links
    link = choose("link", links[0] if spec.link is None else spec.link, links)
    roles = [r for r in ("numerator", "denominator", "treatment_balance") if r in spec.formulas]
    densities = [split_density(spec.formulas[r], r, response, family, link) for r in roles]
    grid, steps, columns = follow.grid, [], []
    terms = [term for role in roles for term in spec.formulas[role].variables]
    first = modelled_rows[grid.visit[modelled] == 1]
    refuse_own_response(node, terms, evaluator, first, modelled_rows)
    every = follow.row, grid.patient.astype(np.int32), grid.visit
    for components in zip(*densities):
        places = modelled[components[0].rows]
        rows, case, visit = (each if len(places) == len(grid) else each[places] for each in every)
        submodels = []
        for role, component in zip(roles, components):
            regressors = slot_regressors(spec.formulas[role], role, component, evaluator, rows)
            if role != "treatment_balance":
                submodels.append(build_submodel(role, component, regressors, rows, case, visit))
        columns += [_on_grid(each.basis.values, places, len(grid)) for each in regressors]
        top, bottom = (
            WeightModel(model.name, model.regression, spread_kinds(model, places, len(grid)))
            for model in submodels
        )
        balance = [each.released() for each in regressors]
        steps.append(Step(places, submodels[0], submodels[1], balance, (top, bottom)))
    levels = np.zeros((len(response.levels), grid.patients), dtype=bool)
    if response.levels:
        levels[response.values.astype(np.intp), grid.patient[modelled]] = True
    return Treatment(node, response, family, link, steps, columns, levels)


def _on_grid(values: Floats, places: Ints, size: int) -> Floats:
    if len(places) == size:
        return values
    spread = np.zeros((len(values), size))
    for target, source in zip(spread, values):
        target[places] = source
    return spread


def _read(
    spec: Specification, node: Node, evaluator: Evaluator, rows: Ints
) -> tuple[Response, str]:
    require_values(evaluator, node, rows, _ROLE)
    column, name = evaluator.vector(node), spec.family or "binomial"
    return read_treatment(node.text, column, evaluator.table, rows, FAMILIES[name]), name


def _modelled_places(
    spec: Specification, node: Node, follow: FollowUp, evaluator: Evaluator
) -> Ints:
    if spec.assignment == "initiation":
        started = _has_started(spec, node, follow, evaluator)
        return np.flatnonzero(follow.is_real & ~started[follow.row])
    if spec.assignment == "every":
        return np.flatnonzero(follow.is_real)
    places = np.flatnonzero(follow.is_real & (follow.grid.visit == 1))
    values, rows = comparable(evaluator.vector(node)), follow.row[places]
    if follow.schedule.has_baseline and (values[rows] == values[rows - 1]).all():
        raise DataError(
            f"With assignment='once' the first visit after baseline is modelled, but there "
            f"{node.text!r} only repeats its baseline value, on all {follow.table.describe(rows)}. "
            "Pass baseline=None, so that the treatment is modelled where it was assigned."
        )
    return places


def _has_started(spec: Specification, node: Node, follow: FollowUp, evaluator: Evaluator) -> Bools:
    """The table's rows that come after the patient left the lowest level."""
    if spec.family is not None and FAMILIES[spec.family].continuous:
        raise CalmsmError("assignment='initiation' needs a treatment with levels, not a dose.")
    table, visit = follow.table, follow.schedule.visit
    is_known = ~is_unusable(evaluator.vector(node))
    if (is_known & (visit == 0)).any():
        require_values(evaluator, node, np.flatnonzero(visit == 0), _ROLE)
    rows = np.flatnonzero(is_known & (visit >= 0))
    response = _read(spec, node, evaluator, rows)[0]
    started, returns = after_first_change(response, table, rows)
    if returns.any():
        warn(
            AssignmentWarning,
            f"With assignment='initiation', {node.text!r} should leave {response.levels[0]!r} for "
            f"good, but it returns to it on {table.describe(returns)}. The weights do not adjust "
            "for that; assignment='every' does.",
        )
    if not (~started & (visit > 0)).any():
        raise DataError(
            f"Every patient has started {node.text!r} by baseline, so no initiation is left to "
            "model. Use an earlier baseline, or baseline=None."
        )
    return started
