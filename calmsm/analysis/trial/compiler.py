"""Putting a trial's models and clones together as one problem of arrays, and keeping its labels."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from calmsm.analysis.certain_levels import refuse_certain_levels
from calmsm.analysis.learners.cross_fitting import with_learners
from calmsm.analysis.regressors import build_regressors
from calmsm.analysis.trial.clone_table import CloneRows, rows_of_clones
from calmsm.analysis.trial.cloning import make_clones, refuse_post_treatment
from calmsm.analysis.trial.protocol import Protocol
from calmsm.analysis.trial.records import TrialCohort
from calmsm.analysis.weights.censoring import union
from calmsm.analysis.weights.learned import STAYING
from calmsm.analysis.weights.specification import Specification
from calmsm.analysis.weights.submodel import Submodel, build_submodel, spread_patterns
from calmsm.analysis.weights.supplied import read_survey
from calmsm.arrays import Bools, Floats, Ints
from calmsm.engine.process import WeightModel
from calmsm.engine.trial.estimate import StepCalibration, TrialProblem
from calmsm.errors import DataError
from calmsm.formula.design import build_design
from calmsm.formula.evaluate import Evaluator
from calmsm.formula.missing import is_unusable, require_values
from calmsm.formula.terms import Formula, Predictor
from calmsm.messages import choose
from calmsm.models.binomial import Binomial
from calmsm.models.families import FAMILIES
from calmsm.models.likelihood import Component, Slot
from calmsm.panel.followup import follow_up


class BalanceTerms(NamedTuple):
    """The user's own columns that vary, on the original rows. Only those at risk may be read."""

    labels: list[str]
    values: Floats


@dataclass(frozen=True, eq=False)
class TrialAnalysis:
    """`models` and `balanced` go by process: "treatment", and "censoring" if it is modelled."""

    spec: Specification
    protocol: Protocol
    cohort: TrialCohort
    link: str
    models: dict[str, list[Submodel]]
    balanced: dict[str, BalanceTerms]
    problem: TrialProblem

    @cached_property
    def rows(self) -> CloneRows:
        return rows_of_clones(self.cohort.table, self.protocol.names, self.problem.clones)

    @property
    def submodels(self) -> list[Submodel]:
        return [model for models in self.models.values() for model in models]

    @property
    def formulas(self) -> dict[str, Formula]:
        return {role: each for role, each in self.spec.formulas.items() if role != "numerator"}

    @property
    def has_learner(self) -> bool:
        return any(model.learner is not None for model in self.submodels)

    @property
    def description(self) -> str:
        penalty, kind = (
            self.spec.penalty,
            "from a learner" if self.has_learner else "maximum likelihood",
        )
        if self.spec.calibrate:
            amount = f"{penalty!r}" if penalty == "auto" else f"{penalty or 0:g}"
            kind = "calibrated " + ("exactly" if penalty is None else f"with penalty {amount}")
            kind += ", from a learner" * self.has_learner
        survey = ", times survey weights" * (self.problem.survey is not None)
        return f"{kind}, for {' and '.join(self.balanced)}{survey}"


def compile_trial(spec: Specification, protocol: Protocol, cohort: TrialCohort) -> TrialAnalysis:
    table, evaluator, records = cohort.table, cohort.cohort.evaluator, cohort.records
    clones, own = make_clones(protocol, cohort), spec.treatments[0]
    link = choose("link", own.link or "logit", FAMILIES["binomial"].links)
    predictors = {role: formula.single(role) for role, formula in spec.formulas.items()}
    terms = [node for formula in own.formulas.values() for node in formula.variables]
    _refuse_early_lags(spec, evaluator)
    firsts, modelled = np.flatnonzero(table.is_first), cohort.rows_at_risk("treatment")
    for term in terms:
        refuse_post_treatment(cohort, evaluator, term, firsts, "The treatment model")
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

    models = {"treatment": [model("denominator", modelled, records.treated[modelled], link)]}
    if spec.dropout is not None and records.may_drop_out.any():
        at_risk, models["censoring"] = cohort.rows_at_risk("censoring"), []
        for number, role in enumerate(spec.dropout.causes, 1):
            rows = at_risk[(cohort.cause[at_risk] == 0) | (cohort.cause[at_risk] >= number)]
            models["censoring"].append(model(role, rows, cohort.cause[rows] != number))
    survey = _survey(spec, cohort)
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
        rows = cohort.rows_at_risk(process)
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
    return TrialAnalysis(spec, protocol, cohort, link, models, balanced, problem)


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


def _survey(spec: Specification, cohort: TrialCohort) -> Floats | None:
    if spec.sample_weights is None:
        return None
    follow = follow_up(cohort.cohort.schedule, None, cohort.cohort.died, carry=False, final=False)
    return read_survey(follow, spec.sample_weights)
