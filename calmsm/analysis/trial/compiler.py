"""Putting a trial's models and clones together as one problem of arrays."""

import numpy as np

from calmsm.analysis.failures import refuse_certain_levels
from calmsm.analysis.given_weights import read_survey
from calmsm.analysis.learners.cross_fitting import fit_learners
from calmsm.analysis.processes import ModelledDropout, ModelledTreatment
from calmsm.analysis.regressors import build_regressors
from calmsm.analysis.responses import Response
from calmsm.analysis.trial.clone_table import rows_of_clones
from calmsm.analysis.trial.cloning import make_clones, refuse_post_treatment
from calmsm.analysis.trial.protocol import Protocol
from calmsm.analysis.trial.records import TrialRecords
from calmsm.analysis.trial.weighting import BalanceTerms, TrialWeighting
from calmsm.analysis.weights.censoring import union
from calmsm.analysis.weights.specification import Specification
from calmsm.analysis.weights.submodel import Submodel, binary_submodel
from calmsm.arrays import Bools, Ints
from calmsm.engine.trial.estimate import StepCalibration, TrialProblem
from calmsm.errors import DataError
from calmsm.formula.design import build_design
from calmsm.formula.evaluate import Evaluator
from calmsm.formula.missing import is_unusable, require_values
from calmsm.formula.terms import Predictor
from calmsm.messages import choose
from calmsm.models.families import FAMILIES


def compile_trial(spec: Specification, protocol: Protocol, records: TrialRecords) -> TrialWeighting:
    """From the protocol and formulas to the engine's problem, solved when it is first needed."""
    table = records.table
    evaluator = records.cohort.evaluator
    clones = make_clones(protocol, records)
    (own,) = spec.treatments
    link = choose("link", own.link or "logit", FAMILIES["binomial"].links)
    predictors = {role: formula.single(role) for role, formula in spec.formulas.items()}
    _refuse_early_lags(spec, evaluator)
    firsts = np.flatnonzero(table.is_first)
    for term in (node for formula in own.formulas.values() for node in formula.variables):
        refuse_post_treatment(records, evaluator, term, firsts, "The treatment model")
    visit = np.unique(table.times).searchsorted(table.times)

    def model(role: str, rows: Ints, response: Bools, link: str = "logit") -> Submodel:
        """The binomial model of one formula, on the original rows."""
        predictor = predictors[role]
        if spec.learners is None:
            is_dropout = role != "denominator"
            refuse_certain_levels(
                predictor, evaluator, rows, response, f"{role} model", spares_groups=is_dropout
            )
        columns = build_regressors(predictor, evaluator, rows, role, visit=visit[rows])
        case = table.patient[rows]
        return binary_submodel(role, columns, rows, response, case, visit[rows], link)

    modelled = records.rows_at_risk("treatment")
    treated = records.arrays.treated[modelled]
    models = {"treatment": [model("denominator", modelled, treated, link)]}
    response = Response(own.node.text, treated.astype(np.int8), ("0", "1"))
    treatment = ModelledTreatment(
        own, "binomial", link, modelled, response, models["treatment"], [], records.returns
    )
    dropout = None
    if spec.dropout is not None:
        if len(at_risk := records.rows_at_risk("censoring")):
            models["censoring"] = []
            for number, role in enumerate(spec.dropout.causes, 1):
                rows = at_risk[(records.cause[at_risk] == 0) | (records.cause[at_risk] >= number)]
                models["censoring"].append(model(role, rows, records.cause[rows] != number))
        dropout = ModelledDropout(spec.dropout, models.get("censoring", []))
    survey = read_survey(records.cohort.schedule, np.arange(len(firsts)), spec.sample_weights)
    fit_learners(spec.learners, [treatment], dropout, evaluator, survey)
    balanced = {}
    for process, fitted in models.items():
        given = f"{process}_balance"
        roles = [given] if given in predictors else [each.role for each in fitted]
        rows = records.rows_at_risk(process)
        balanced[process] = balance_terms([predictors[r] for r in roles], evaluator, rows, roles[0])
    evaluator.forget_columns()

    penalty = None if isinstance(spec.penalty, str) else spec.penalty or 0.0
    calibration = StepCalibration({name: each.values for name, each in balanced.items()}, penalty)
    placed = {name: [m.placed(m.rows, len(table)) for m in each] for name, each in models.items()}
    problem = TrialProblem(
        clones, len(firsts), placed, calibration if spec.calibrate else None, survey
    )
    copied = rows_of_clones(table, protocol.names, clones)
    return TrialWeighting(
        spec, protocol, records, copied, treatment, dropout, models, balanced, problem
    )


def balance_terms(
    predictors: list[Predictor], evaluator: Evaluator, rows: Ints, role: str
) -> BalanceTerms:
    """The columns of all these terms that vary on `rows`."""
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
