"""Putting the learners' chances into the compiled treatments and dropout."""

from dataclasses import replace

from calmsm.analysis.learners.arguments import Learners
from calmsm.analysis.learners.cross_fitting import with_learners
from calmsm.analysis.weights.censoring import CompiledDropout
from calmsm.analysis.weights.submodel import Submodel
from calmsm.analysis.weights.treatment import CompiledTreatment
from calmsm.arrays import Floats
from calmsm.errors import CalmsmError
from calmsm.formula.evaluate import Evaluator
from calmsm.panel.followup import FollowUp

STAYING = ("'drops out'", "'stays'")


def with_learned_probabilities(
    learners: Learners,
    treatments: list[CompiledTreatment],
    dropout: CompiledDropout | None,
    follow: FollowUp,
    evaluator: Evaluator,
    survey: Floats | None,
) -> tuple[list[CompiledTreatment], CompiledDropout | None]:
    models = [pair for each in treatments for pair in _denominators(each, learners)]
    models += [(cause, STAYING) for cause in dropout.causes] if dropout else []
    learned = with_learners(learners, models, evaluator, survey)
    treatments = [_treatment(each, learned, follow) for each in treatments]
    return treatments, None if dropout is None else _dropout(dropout, learned, follow)


def _denominators(
    treatment: CompiledTreatment, learners: Learners
) -> list[tuple[Submodel, tuple[str, ...]]]:
    name, levels = treatment.node.text, treatment.response.levels
    if not levels and learners.of("denominator") is not None:
        raise CalmsmError(
            f"A learner is a classifier, but {name!r} is a continuous treatment "
            "(family='gaussian'). Use splines in its formula, such as ns(x, 4), or cut it into "
            "levels. learner={'censoring': ...} gives a learner to dropout alone."
        )
    if len(treatment.steps) == 1:
        return [(treatment.steps[0].denominator, tuple(f"{name} = {each}" for each in levels))]
    return [
        (step.denominator, (f"{name} = {low}", f"{name} >= {high}"))
        for step, low, high in zip(treatment.steps, levels, levels[1:])
    ]


def _treatment(
    old: CompiledTreatment, learned: dict[str, Submodel], follow: FollowUp
) -> CompiledTreatment:
    steps, pairs = [], []
    for step, (numerator, denominator) in zip(old.steps, old.process.steps):
        model = learned.get(step.denominator.name, step.denominator)
        steps.append(replace(step, denominator=model))
        pairs.append((numerator, model.holding(denominator, follow.row)))
    return replace(old, steps=steps, process=replace(old.process, steps=pairs))


def _dropout(
    old: CompiledDropout, learned: dict[str, Submodel], follow: FollowUp
) -> CompiledDropout:
    causes = [learned.get(cause.name, cause) for cause in old.causes]
    before = follow.grid.previous(follow.row, follow.state_row[: follow.grid.patients])
    models = {cause.role: cause.holding(old.process.causes[cause.role], before) for cause in causes}
    return replace(old, causes=causes, process=replace(old.process, causes=models))
