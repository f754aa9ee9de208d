"""Putting the compiled formulas together as one problem of arrays, and keeping its labels."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from calmsm import limits
from calmsm.analysis.regressors import Regressors
from calmsm.analysis.weights.censoring import Censoring, compile_censoring
from calmsm.analysis.weights.cohort import Cohort
from calmsm.analysis.weights.specification import Specification
from calmsm.analysis.weights.submodel import Submodel
from calmsm.analysis.weights.supplied import read_supplied, read_survey
from calmsm.analysis.weights.treatment import Treatment, compile_treatment
from calmsm.engine.problem import WeightProblem
from calmsm.engine.restrictions import Block, RestrictionColumns, size_block
from calmsm.formula.design import INTERCEPT
from calmsm.models.basis import block_diagonal
from calmsm.panel.followup import FollowUp, follow_up


class Label(NamedTuple):
    """What one restriction is about."""

    block: str
    level: str
    term: str

    def __str__(self) -> str:
        return f"{self.block}{' ' * bool(self.level)}{self.level}: {self.term}"


@dataclass(frozen=True, eq=False)
class Analysis:
    spec: Specification
    cohort: Cohort
    follow: FollowUp
    treatment: Treatment | None
    censoring: Censoring | None
    problem: WeightProblem
    labels: list[Label]
    # Filled as the warnings ask what part a column plays.
    column_roles: dict[str, str] = field(default_factory=dict)

    @property
    def submodels(self) -> list[Submodel]:
        steps = self.treatment.steps if self.treatment else []
        treatment = [model for step in steps for model in (step.numerator, step.denominator)]
        return treatment + (self.censoring.submodels if self.censoring else [])

    @property
    def processes(self) -> str:
        return " and ".join(dict.fromkeys(process for process, _ in self.balanced))

    @property
    def description(self) -> str:
        spec = self.spec
        kind = "maximum likelihood" if spec.initial is None else "supplied"
        if spec.calibrate:
            kind = "calibrated" + (
                "" if spec.penalty is None else f" with penalty {spec.penalty:g}"
            )
        survey = ", times survey weights" * (spec.sample_weights is not None)
        return f"{kind}, for {self.processes}{survey}"

    @property
    def refit(self) -> str:
        """What a replicate does with the weights."""
        if self.spec.initial is None:
            return f"every model {'and the calibration ' * self.spec.calibrate}refitted"
        again = ", and the calibration is refitted" * self.spec.calibrate
        return f"the supplied initial weights are held fixed{again}"

    @property
    def balanced(self) -> list[tuple[str, Regressors]]:
        return _balanced(self.treatment, self.censoring)


def compile_weights(spec: Specification, cohort: Cohort) -> Analysis:
    lost = cohort.lost if "censoring" in spec.formulas else None
    carry, final = spec.exits == "carry", spec.outcome_at == "final"
    follow = follow_up(cohort.schedule, lost, cohort.died, carry=carry, final=final)
    survey = None if spec.sample_weights is None else read_survey(follow, spec.sample_weights)
    supplied = None if spec.initial is None else read_supplied(follow, spec.initial)
    treatment = censoring = losses = None
    if "denominator" in spec.formulas:
        treatment = compile_treatment(spec, follow, cohort)
        cohort.evaluator.forget_columns()
    if lost is not None:
        censoring, losses = compile_censoring(spec, follow, cohort.evaluator)
    restrictions, labels = _restrictions(spec, follow, treatment, censoring, losses)
    problem = WeightProblem(
        follow.grid,
        [step.models for step in treatment.steps] if treatment else [],
        treatment.levels if treatment else np.zeros((0, follow.grid.patients), dtype=bool),
        censoring.model if censoring else None,
        censoring.numerator if censoring else None,
        restrictions,
        follow.reported,
        survey,
        supplied,
        spec.truncate,
        spec.calibrate,
        spec.penalty,
    )
    return Analysis(spec, cohort, follow, treatment, censoring, problem, labels)


def _balanced(
    treatment: Treatment | None, censoring: Censoring | None
) -> list[tuple[str, Regressors]]:
    steps = treatment.steps if treatment else []
    blocks = [("treatment", each) for step in steps for each in step.balance]
    return blocks + ([("censoring", censoring.balance)] if censoring else [])


def _restrictions(
    spec: Specification,
    follow: FollowUp,
    treatment: Treatment | None,
    censoring: Censoring | None,
    losses: Block | None,
) -> tuple[RestrictionColumns, list[Label]]:
    grid, balanced = follow.grid, _balanced(treatment, censoring)
    labels = [Label(block, each.name, term) for block, each in balanced for term in each.labels]
    spared = [(label.block, label.term) == ("censoring", INTERCEPT) for label in labels]
    if losses is None:
        block, visits = "size", np.arange(grid.visits if follow.final else 1, grid.visits + 1)
    else:
        block, visits = "first visit", np.arange(1, 1 if follow.schedule.has_baseline else 2)
    limits.check_size("The matrix of restrictions", len(labels) + len(visits), len(grid))
    time = spec.time or "visit"
    labels += [Label(block, "", f"{time} {follow.schedule.labels[visit]}") for visit in visits]

    sizes = size_block(grid, visits)
    fixed, shares, leaving = sizes if losses is None else losses.then(sizes)
    bases, plain = [each.basis for _, each in balanced], np.eye(len(visits))
    columns = RestrictionColumns(
        grid,
        follow.is_target,
        treatment.columns if treatment else [],
        fixed,
        leaving,
        shares,
        block_diagonal([*(basis.loadings[:, basis.kept] for basis in bases), plain]),
        block_diagonal([*(basis.transform for basis in bases), plain]),
        np.array(spared + [True] * len(visits), dtype=bool),
    )
    return columns, labels
