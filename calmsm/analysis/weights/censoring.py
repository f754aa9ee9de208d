"""Compiling the censoring formulas: the models of staying, and their block of restrictions."""

from dataclasses import dataclass, replace

import numpy as np

from calmsm.analysis.regressors import Regressors, build_regressors
from calmsm.analysis.weights.specification import Specification
from calmsm.analysis.weights.submodel import Submodel, build_submodel, spread_kinds
from calmsm.arrays import Bools, Floats, Ints
from calmsm.engine.problem import WeightModel
from calmsm.engine.restrictions import Block
from calmsm.formula.evaluate import Evaluator
from calmsm.formula.missing import is_unusable
from calmsm.formula.terms import Predictor
from calmsm.models.binomial import Binomial
from calmsm.models.likelihood import Component, Slot
from calmsm.panel.followup import FollowUp


@dataclass(frozen=True, eq=False)
class Censoring:
    submodels: list[Submodel]
    model: WeightModel
    numerator: WeightModel | None
    balance: Regressors


def rows_at_risk(follow: FollowUp, evaluator: Evaluator, predictor: Predictor) -> Ints:
    """The table's row whose terms each at-risk state takes.

    A patient who dies is often not measured on that row; the row before then stands in.
    """
    rows, is_carried = follow.state_row[follow.at_risk], follow.is_carried[follow.at_risk]
    if is_carried.any():
        unmeasured = np.zeros(len(follow.table), dtype=bool)
        for node in predictor.variables:
            unmeasured |= is_unusable(evaluator.column(node))
        rows = rows - (is_carried & (unmeasured & ~follow.table.is_first)[rows])
    return rows


def compile_censoring(
    spec: Specification, follow: FollowUp, evaluator: Evaluator
) -> tuple[Censoring, Block]:
    fitted, states = follow.at_risk & ~follow.is_carried, np.flatnonzero(follow.at_risk)
    predictors = {r: f.single(r) for r, f in spec.formulas.items() if r.startswith("censoring")}
    rows = follow.state_row[fitted]
    regressors = build_regressors(predictors["censoring"], evaluator, rows, "censoring")
    submodel, model = _model("censoring", follow, regressors, rows, fitted, fitted)
    submodels, numerator = [submodel], None

    if (predictor := predictors.get(role := "censoring_numerator")) is not None:
        rows, own = rows_at_risk(follow, evaluator, predictor), np.flatnonzero(fitted[states])
        short = build_regressors(predictor, evaluator, rows, role, fitted=own)
        submodel, numerator = _model(role, follow, short, rows, follow.at_risk, fitted)
        submodels.append(submodel)

    role = "censoring_balance" if "censoring_balance" in predictors else "censoring"
    if role != "censoring" or len(states) > fitted.sum():
        rows = rows_at_risk(follow, evaluator, predictors[role])
        regressors = build_regressors(predictors[role], evaluator, rows, role)
    block = _block(follow, regressors.basis.values, numerator is not None)
    return Censoring(submodels, model, numerator, regressors.released()), block


def _block(follow: FollowUp, columns: Floats, is_stabilised: bool) -> Block:
    """From G: the balance columns of each state at risk, times the target visits ahead of it."""
    grid, states = follow.grid, follow.at_risk
    fixed, shares = np.empty((len(columns), len(grid))), np.empty((len(columns), grid.patients))
    leaving = np.empty(fixed.shape) if is_stabilised else None
    ahead, values = follow.targets_ahead, np.zeros(len(follow.at_risk))
    for number, column in enumerate(columns):
        values[states] = column
        values *= ahead
        shares[number], own = np.split(values, [grid.patients])
        grid.previous(own, shares[number], out=fixed[number])
        if leaving is None:
            fixed[number] -= own
        else:
            leaving[number] = own
    return Block(fixed, shares, leaving)


def _model(
    role: str, follow: FollowUp, regressors: Regressors, rows: Ints, covered: Bools, fitted: Bools
) -> tuple[Submodel, WeightModel]:
    """A model fitted to some states, that predicts on those `covered`."""
    stays = ~(follow.dropped[follow.state_patient] & follow.has_ended)
    component = Component(Binomial(), covered, stays[covered] * 1.0, (Slot(),))
    case = np.where(fitted[covered], follow.state_patient[covered], -1)
    visit = np.maximum(follow.schedule.visit[rows], 0)
    submodel = build_submodel(role, component, [regressors], rows, case, visit)
    kinds = spread_kinds(submodel, np.flatnonzero(covered), len(covered))
    at_baseline, on_grid = np.split(kinds, [follow.grid.patients])
    model = WeightModel(
        submodel.name, submodel.regression, follow.grid.previous(on_grid, at_baseline)
    )
    return submodel, model if role == "censoring" else replace(model, state_place=kinds)
