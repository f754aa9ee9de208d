"""Putting the compiled formulas together as one problem of arrays, and keeping its labels."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from calmsm import limits
from calmsm.analysis.given_weights import read_supplied, read_survey
from calmsm.analysis.regressors import Regressors
from calmsm.analysis.weights.censoring import CompiledDropout, compile_dropout
from calmsm.analysis.weights.cohort import Cohort
from calmsm.analysis.weights.learned import with_learned_probabilities
from calmsm.analysis.weights.specification import Specification
from calmsm.analysis.weights.submodel import Submodel
from calmsm.analysis.weights.treatment import CompiledTreatment, compile_treatment
from calmsm.arrays import Floats
from calmsm.engine.process import Process, WeightProblem
from calmsm.engine.processes.sizes import Sizes
from calmsm.models.columns import block_diagonal
from calmsm.panel.followup import FollowUp, follow_up


class Label(NamedTuple):
    """What one restriction is about."""

    block: str
    level: str
    term: str

    def __str__(self) -> str:
        block = f"{self.block} {self.level}" if self.level else self.block
        return f"{block}: {self.term}"


@dataclass(frozen=True, eq=False)
class Analysis:
    spec: Specification
    cohort: Cohort
    follow: FollowUp
    treatments: list[CompiledTreatment]
    dropout: CompiledDropout | None
    problem: WeightProblem
    # A survey weight for each of the table's patients.
    survey: Floats | None

    @property
    def compiled(self) -> list[CompiledTreatment | CompiledDropout]:
        return [*self.treatments, *filter(None, [self.dropout])]

    @property
    def submodels(self) -> list[Submodel]:
        return [model for each in self.compiled for model in each.modelled.submodels]

    @property
    def balanced(self) -> list[tuple[str, Regressors]]:
        return [(each.process.name, own) for each in self.compiled for own in each.balance]

    @property
    def labels(self) -> list[Label]:
        labels = [Label(name, own.name, term) for name, own in self.balanced for term in own.labels]
        time, times = self.spec.time or "visit", self.follow.schedule.labels
        for sizes in (each for each in self.problem.processes if isinstance(each, Sizes)):
            labels += [Label(sizes.name, "", f"{time} {times[visit]}") for visit in sizes.visits]
        return labels

    def to_labelled(self) -> tuple[Floats, Floats]:
        """For the labelled restrictions, what multiplies K, and what multiplies lambda."""
        bases = [each.basis for _, each in self.balanced]
        plain = np.eye(len(self.labels) - sum(map(len, bases)))
        loadings = block_diagonal([*(basis.loadings[:, basis.kept] for basis in bases), plain])
        return loadings, block_diagonal([*(basis.transform for basis in bases), plain])


def compile_weights(spec: Specification, cohort: Cohort) -> Analysis:
    cause = None if spec.dropout is None else cohort.cause
    carry, final = spec.exits == "carry", spec.outcome_at == "final"
    follow = follow_up(cohort.schedule, cause, cohort.died, carry=carry, final=final)
    survey = read_survey(follow.schedule, follow.patient_codes, spec.sample_weights)
    supplied = None if spec.initial is None else read_supplied(follow, spec.initial)
    treatments, dropout = [], None
    is_fitted = spec.learners is None and spec.initial is None
    for place, arguments in enumerate(spec.treatments):
        later = [each.node for each in spec.treatments[place + 1 :]]
        treatments.append(compile_treatment(arguments, follow, cohort, later, is_fitted))
        cohort.evaluator.forget_columns()
    if spec.dropout is not None:
        dropout = compile_dropout(spec.dropout, follow, cohort.evaluator, is_fitted)
        cohort.evaluator.forget_columns()
    if spec.learners is not None:
        treatments, dropout = with_learned_probabilities(
            spec.learners, treatments, dropout, follow, cohort.evaluator, survey
        )
    processes: list[Process] = [each.process for each in treatments]
    processes += [] if dropout is None else [dropout.process]
    last = follow.grid.visits
    if dropout is None:
        processes.append(Sizes("size", range(last if follow.final else 1, last + 1)))
    elif not follow.schedule.has_baseline:
        processes.append(Sizes("first visit", range(1, 2)))
    problem = WeightProblem(
        follow.grid,
        follow.first_target,
        processes,
        follow.reported,
        None if survey is None else survey[follow.patient_codes],
        supplied,
        spec.truncate,
        spec.calibrate,
        spec.penalty,
    )
    if spec.calibrate:
        limits.check_restrictions(sum(terms.size for terms in problem.terms))
    return Analysis(spec, cohort, follow, treatments, dropout, problem, survey)
