"""Compiling the censoring formulas: the models of staying, and their block of restrictions."""

from dataclasses import dataclass, replace

import numpy as np

from calmsm.analysis.certain_levels import refuse_certain_levels
from calmsm.analysis.processes import ModelledDropout
from calmsm.analysis.regressors import Regressors, build_regressors
from calmsm.analysis.weights.process_arguments import DropoutArguments
from calmsm.analysis.weights.submodel import Submodel, build_submodel, spread_patterns
from calmsm.arrays import Bools, Ints
from calmsm.engine.process import Terms, WeightModel
from calmsm.engine.processes.dropout import UNCENSORED, Dropout
from calmsm.engine.restrictions import Placed
from calmsm.formula.evaluate import Evaluator
from calmsm.formula.missing import is_unusable
from calmsm.formula.terms import Predictor
from calmsm.models.binomial import Binomial
from calmsm.models.likelihood import Component, Slot
from calmsm.panel.followup import FollowUp

_NAME = "censoring"


@dataclass(frozen=True, eq=False)
class CompiledDropout:
    arguments: DropoutArguments
    causes: list[Submodel]
    numerator: Submodel | None
    balance: list[Regressors]
    process: Dropout

    @property
    def modelled(self) -> ModelledDropout:
        return ModelledDropout(self.arguments, self.causes, self.numerator)


def union(predictors: list[Predictor]) -> Predictor:
    """Every term of any of them, once."""
    if len(predictors) == 1:
        return predictors[0]
    terms = {frozenset(n.key for n in term): term for each in predictors for term in each.terms}
    variables = {node.key: node for each in predictors for node in each.variables}
    return replace(
        predictors[0],
        text=" + ".join(each.text for each in predictors),
        intercept=any(each.intercept for each in predictors),
        terms=tuple(sorted(terms.values(), key=len)),
        variables=tuple(variables.values()),
    )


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


def compile_dropout(
    spec: DropoutArguments, follow: FollowUp, evaluator: Evaluator, is_fitted: bool
) -> CompiledDropout:
    """`is_fitted` says that the weights rest on the models' maximum-likelihood fits."""
    at_risk, patient, state_row = follow.at_risk, follow.state_patient, follow.state_row
    fitted = at_risk & ~follow.is_carried
    cause = np.where(follow.has_ended & fitted, follow.ending[patient], 0)

    def regressors_on(role: str, predictor: Predictor, rows: Ints, own: Ints | None) -> Regressors:
        visit = np.maximum(follow.schedule.visit[rows], 0)
        return build_regressors(predictor, evaluator, rows, role, fitted=own, visit=visit)

    def model_of(
        role: str, regressors: Regressors, rows: Ints, covered: Bools, leaves: Bools
    ) -> tuple[Submodel, WeightModel, Ints]:
        """A model that predicts on the states `covered`, and its kind of row for each state."""
        component = Component(Binomial(), covered, ~leaves[covered] * 1.0, (Slot(),))
        case = np.where(fitted[covered], patient[covered], -1)
        visit = np.maximum(follow.schedule.visit[rows], 0)
        submodel = build_submodel(role, component, [regressors], rows, case, visit)
        kinds = spread_patterns(submodel, covered, len(covered))
        at_baseline, on_grid = np.split(kinds, [follow.grid.patients])
        return (
            submodel,
            submodel.on_grid(follow.grid.previous(on_grid, at_baseline), UNCENSORED),
            kinds,
        )

    predictors = {role: formula.single(role) for role, formula in spec.formulas.items()}
    submodels, models = [], {}
    for number, role in enumerate(spec.causes, 1):
        own = fitted & ((cause == 0) | (cause >= number))
        rows, leaves = state_row[own], cause[own] == number
        if is_fitted:
            refuse_certain_levels(
                predictors[role], evaluator, rows, leaves, "censoring model", spares_groups=True
            )
        regressors = regressors_on(role, predictors[role], rows, None)
        submodel, models[role], _ = model_of(role, regressors, rows, own, cause == number)
        submodels.append(submodel)

    stabiliser = numerator = kinds = None
    if (predictor := predictors.get(role := "censoring_numerator")) is not None:
        rows = rows_at_risk(follow, evaluator, predictor)
        short = regressors_on(role, predictor, rows, np.flatnonzero(fitted[at_risk]))
        stabiliser, numerator, kinds = model_of(role, short, rows, at_risk, cause > 0)

    if spec.balance is not None or len(submodels) > 1 or follow.is_carried[at_risk].any():
        role = _NAME if spec.balance is None else "censoring_balance"
        predictor = union([predictors[name] for name in ([role] if spec.balance else spec.causes)])
        regressors = regressors_on(
            role, predictor, rows_at_risk(follow, evaluator, predictor), None
        )
    basis, has_intercept = regressors.basis, regressors.layout.predictor.intercept
    columns = Placed.on(basis.values, at_risk)
    terms = Terms(
        len(basis),
        basis.loadings,
        columns.columns,
        columns.own(np.where(fitted, patient, -1)),
        basis.loadings[:, 0] if has_intercept else None,
        has_intercept,
        spares_intercept=has_intercept,
    )
    process = Dropout(_NAME, models, numerator, kinds, columns, follow.targets_ahead, [terms])
    return CompiledDropout(spec, submodels, stabiliser, [regressors.released()], process)
