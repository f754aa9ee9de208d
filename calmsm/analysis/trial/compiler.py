"""Putting a trial's models and clones together as one problem of arrays, and keeping its labels."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from calmsm.analysis.certain_levels import refuse_certain_levels
from calmsm.analysis.given_weights import read_survey
from calmsm.analysis.learners.cross_fitting import with_learners
from calmsm.analysis.processes import ModelledDropout, ModelledTreatment, submodels_among
from calmsm.analysis.regressors import build_regressors
from calmsm.analysis.responses import Response
from calmsm.analysis.trial.clone_table import CloneRows, rows_of_clones
from calmsm.analysis.trial.cloning import make_clones, refuse_post_treatment
from calmsm.analysis.trial.protocol import Protocol
from calmsm.analysis.trial.records import TrialRecords
from calmsm.analysis.weights.censoring import union
from calmsm.analysis.weights.learned import STAYING
from calmsm.analysis.weights.specification import Specification
from calmsm.analysis.weights.submodel import Submodel, build_submodel, spread_patterns
from calmsm.arrays import Bools, Floats, Ints
from calmsm.engine.process import WeightModel
from calmsm.engine.trial.estimate import StepCalibration, TrialProblem
from calmsm.errors import DataError
from calmsm.formula.design import build_design
from calmsm.formula.evaluate import Evaluator
from calmsm.formula.missing import is_unusable, require_values
from calmsm.formula.terms import Predictor
from calmsm.messages import choose
from calmsm.models.binomial import Binomial
from calmsm.models.families import FAMILIES
from calmsm.models.likelihood import Component, Slot


class BalanceTerms(NamedTuple):
    """The user's own columns that vary, on the original rows. Only those at risk may be read."""

    labels: list[str]
    values: Floats


@dataclass(frozen=True, eq=False)
class TrialAnalysis:
    """`balanced` goes by process: "treatment", and "censoring" if it is modelled."""

    spec: Specification
    protocol: Protocol
    records: TrialRecords
    treatment: ModelledTreatment
    dropout: ModelledDropout | None
    balanced: dict[str, BalanceTerms]
    problem: TrialProblem

    @cached_property
    def rows(self) -> CloneRows:
        return rows_of_clones(self.records.table, self.protocol.names, self.problem.clones)

    @property
    def models(self) -> dict[str, list[Submodel]]:
        causes = [] if self.dropout is None else submodels_among(self.dropout.causes)
        return {"treatment": submodels_among(self.treatment.denominators), "censoring": causes}

    @property
    def submodels(self) -> list[Submodel]:
        return [model for models in self.models.values() for model in models]


def compile_trial(spec: Specification, protocol: Protocol, records: TrialRecords) -> TrialAnalysis:
    table, evaluator = records.table, records.cohort.evaluator
    clones, own = make_clones(protocol, records), spec.treatments[0]
    link = choose("link", own.link or "logit", FAMILIES["binomial"].links)
    predictors = {role: formula.single(role) for role, formula in spec.formulas.items()}
    terms = [node for formula in own.formulas.values() for node in formula.variables]
    _refuse_early_lags(spec, evaluator)
    firsts, modelled = np.flatnonzero(table.is_first), records.rows_at_risk("treatment")
    for term in terms:
        refuse_post_treatment(records, evaluator, term, firsts, "The treatment model")
    visit = np.unique(table.times).searchsorted(table.times)

    def model(role: str, rows: Ints, response: Bools, link: str = "logit") -> Submodel:
        if spec.learners is None:
            name, is_dropout = f"{role} model", role != "denominator"
            refuse_certain_levels(
                predictors[role], evaluator, rows, response, name, spares_groups=is_dropout
            )
        regressors = build_regressors(predictors[role], evaluator, rows, role, visit=visit[rows])
        component = Component(Binomial(link), np.ones(len(rows), bool), response * 1.0, (Slot(),))
        return build_submodel(role, component, [regressors], rows, table.patient[rows], visit[rows])

    models = {"treatment": [model("denominator", modelled, records.arrays.treated[modelled], link)]}
    if spec.dropout is not None and records.arrays.may_drop_out.any():
        at_risk, models["censoring"] = records.rows_at_risk("censoring"), []
        for number, role in enumerate(spec.dropout.causes, 1):
            rows = at_risk[(records.cause[at_risk] == 0) | (records.cause[at_risk] >= number)]
            models["censoring"].append(model(role, rows, records.cause[rows] != number))
    survey = read_survey(records.cohort.schedule, np.arange(len(firsts)), spec.sample_weights)
    if spec.learners is not None:
        levels = {
            "treatment": [f"{own.node.text} = {side}" for side in (0, 1)],
            "censoring": STAYING,
        }
        pairs = [(each, levels[process]) for process, fitted in models.items() for each in fitted]
        learned = with_learners(spec.learners, pairs, evaluator, survey)
        models = {name: [learned.get(m.name, m) for m in fitted] for name, fitted in models.items()}
    balanced = {}
    for process, fitted in models.items():
        given = f"{process}_balance"
        roles = [given] if given in predictors else [each.role for each in fitted]
        rows = records.rows_at_risk(process)
        balanced[process] = balance_terms([predictors[r] for r in roles], evaluator, rows, roles[0])
    evaluator.forget_columns()

    penalty = None if isinstance(spec.penalty, str) else spec.penalty or 0.0
    calibration = StepCalibration({name: each.values for name, each in balanced.items()}, penalty)
    placed = {
        process: [_on_rows(each, len(table)) for each in fitted]
        for process, fitted in models.items()
    }
    problem = TrialProblem(
        clones, len(firsts), placed, calibration if spec.calibrate else None, survey
    )
    response = Response(own.node.text, records.arrays.treated[modelled].astype(np.int8), ("0", "1"))
    treatment = ModelledTreatment(
        own, "binomial", link, modelled, response, models["treatment"], [], records.returns
    )
    dropout = None
    if spec.dropout is not None:
        dropout = ModelledDropout(spec.dropout, models.get("censoring", []))
    return TrialAnalysis(spec, protocol, records, treatment, dropout, balanced, problem)


def _on_rows(model: Submodel, size: int) -> WeightModel:
    return model.holding(model.on_grid(spread_patterns(model, model.rows, size)), np.arange(size))


def balance_terms(
    predictors: list[Predictor], evaluator: Evaluator, rows: Ints, role: str
) -> BalanceTerms:
    predictor = union(predictors)
    for node in predictor.variables:
        require_values(evaluator, node, rows, role)
    stand_ins = np.full(len(evaluator.table), rows[0])
    stand_ins[rows] = rows
    layout, design = build_design(predictor, evaluator, stand_ins, role)
    varying = np.flatnonzero(np.ptp(design, axis=1) > 0)
    for place, column in enumerate(varying):
        design[place] = design[column]
    return BalanceTerms([layout.labels[column] for column in varying], design[: len(varying)])


def _refuse_early_lags(spec: Specification, evaluator: Evaluator) -> None:
    """A trial has no baseline visit to supply history, so the usual advice does not apply."""
    for node in (node for formula in spec.formulas.values() for node in formula.variables):
        for lag in (part for part in node.walk() if part.is_call("lag")):
            is_first = evaluator.table.is_first
            if all(is_unusable(evaluator.column(each))[is_first].all() for each in (node, lag)):
                raise DataError(
                    f"{lag.text} is undefined on a patient's first row, which a trial models too. "
                    "Give the value before it, as in lag(x, fill=0) or lag(x, fill=x)."
                )
