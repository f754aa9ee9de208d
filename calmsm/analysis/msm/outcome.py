"""Compiling an MSM's formula on its sample."""

from dataclasses import dataclass, replace

import numpy as np

from calmsm.analysis.certain_levels import refuse_certain_levels
from calmsm.analysis.msm.left_side import (
    ROLE,
    Intervals,
    outcome_nodes,
    read_counts,
    read_intervals,
    read_outcome,
    refuse_overlaps,
)
from calmsm.analysis.msm.strata import Strata
from calmsm.analysis.regressors import Regressors, build_regressors
from calmsm.analysis.responses import Response
from calmsm.analysis.study import Study
from calmsm.arrays import Ints
from calmsm.engine.outcome import OutcomeModel
from calmsm.errors import FormulaError
from calmsm.formula.design import build_offset, only_argument
from calmsm.formula.evaluate import Evaluator
from calmsm.formula.missing import require_values
from calmsm.formula.syntax import Node
from calmsm.formula.terms import Formula, Predictor
from calmsm.models.cox import Cox
from calmsm.models.glm import GLM
from calmsm.models.regression import Regression
from calmsm.panel.values import is_missing

_MISSING_OUTCOME = (
    "If they were lost to follow-up, model that with censoring= in fit_weights; to leave the rows "
    "out with no adjustment, pass missing='drop'."
)


@dataclass(frozen=True, eq=False)
class Outcome:
    """The family of a Cox model is "cox". `cluster` numbers each patient's independent unit."""

    formula: Formula
    family: str
    link: str
    study: Study
    evaluator: Evaluator
    regressors: Regressors
    response: Response
    model: OutcomeModel
    cluster: Ints
    strata: Strata
    intervals: Intervals | None
    # The outcome; or Surv's times, then its event.
    left_side: list[Node]
    competing: "Outcome | None" = None

    @property
    def causes(self) -> list["Outcome"]:
        return [self] if self.competing is None else [self, self.competing]

    @property
    def predictor(self) -> Predictor:
        return self.formula.parts[0]

    @property
    def has_starts(self) -> bool:
        """Whether the left side is Surv(start, stop, event)."""
        return len(self.left_side) == 3

    @property
    def adjusters(self) -> list[Node]:
        """The variables of the terms and of the strata."""
        return [*self.predictor.variables, *self.strata.nodes]

    @property
    def inputs(self) -> list[Node]:
        """Every expression that a prediction depends on."""
        offsets = [only_argument(node) for node in self.predictor.special("offset")]
        return [*self.adjusters, *offsets]

    @property
    def is_binary(self) -> bool:
        is_single = self.model.trials is None or (self.model.trials == 1).all()
        return bool(is_single and np.isin(self.response.values, (0, 1)).all())

    @property
    def is_terminal(self) -> bool:
        """Whether the outcome is an event that ends a patient's rows, as in pooled logistic."""
        values, study = self.response.values, self.study
        ends = study.table.is_last[study.rows[values > 0]].all()
        is_binary = self.family in ("binomial", "poisson") and self.is_binary
        is_repeated = bool((np.diff(self.model.patient) == 0).any())
        return self.family == "cox" or bool(is_binary and ends and is_repeated)


def without_missing(study: Study, nodes: list[Node], formula: Formula, reason: str) -> Study:
    evaluator = Evaluator(study.table, formula.scope)
    missing = np.any([is_missing(evaluator.column(node)) for node in nodes], axis=0)
    return study.without(missing[study.rows], reason)


def compile_outcome(
    formula: Formula, family: str, link: str, study: Study, drop: bool, event: Node | None = None
) -> Outcome:
    """`event` takes the place of the formula's own outcome."""
    assert formula.response is not None
    predictor, evaluator = formula.single("An MSM"), Evaluator(study.table, formula.scope)
    *times, node = outcome_nodes(formula.response)
    node = event or node
    nodes, trials = [*times, node], None
    if drop:
        study = without_missing(study, nodes, formula, "a missing outcome")
    for each in nodes:
        require_values(evaluator, each, study.rows, ROLE, _MISSING_OUTCOME)
    if node.is_call("cbind") and not times:
        study = study.without(read_counts(node, evaluator, study.rows)[1] == 0, "no trials")
        response, trials = read_counts(node, evaluator, study.rows)
    else:
        response = read_outcome(node, family, evaluator, study.rows)
    rows, patient = study.rows, study.patient
    if family in ("binomial", "poisson", "cox") and np.isin(response.values, (0, 1)).all():
        refuse_certain_levels(
            predictor,
            evaluator,
            rows,
            response.values,
            "MSM",
            is_rate=family != "binomial",
            clock=times[-1] if times else None,
        )
    regressors = build_regressors(predictor, evaluator, rows, ROLE, intercept=not times)
    columns, own = regressors.basis.values, np.arange(len(rows), dtype=np.int32)
    offset = build_offset(predictor, evaluator, rows, ROLE)
    stratifiers = [arg for special in predictor.special("strata") for arg in special.args]
    strata, intervals = Strata.learn(stratifiers, evaluator, rows), None
    evaluator.forget_columns()
    model: Regression | Cox
    if times:
        intervals, stratum = read_intervals(times, evaluator, rows), strata.codes(evaluator, rows)
        if study.table.id is not None and not predictor.special("cluster"):
            refuse_overlaps(intervals, stratum, study.table, rows)
        model = Cox(*intervals, response.values, stratum, columns, own, offset)
        # A column that was aliased with an absorbed one may take its place, hence the loop.
        while absorbed := model.absorbed():
            regressors = _without(regressors, absorbed, evaluator, rows)
            model = Cox(*intervals, response.values, stratum, regressors.basis.values, own, offset)
    elif len(columns):
        likelihood = GLM(family, link, response.values)
        model = Regression(likelihood, response.values, [columns], own, offset)
    else:
        raise FormulaError(f"{formula.text!r} has no coefficient to estimate.")
    return Outcome(
        formula,
        family,
        link,
        study,
        evaluator,
        regressors.released(),
        response,
        OutcomeModel(model, patient, trials),
        study.clusters(predictor, evaluator),
        strata,
        intervals,
        nodes,
    )


def _without(old: Regressors, absorbed: list[int], evaluator: Evaluator, rows: Ints) -> Regressors:
    dropped = (*old.layout.absorbed, *old.basis.kept[absorbed].tolist())
    layout = replace(old.layout, absorbed=dropped)
    return build_regressors(layout.predictor, evaluator, rows, ROLE, intercept=False, layout=layout)
