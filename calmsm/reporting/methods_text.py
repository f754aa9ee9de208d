"""A methods paragraph, in sentences that follow from the arguments of the calls."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from calmsm.analysis.curves.compiler import CurveModel
from calmsm.analysis.msm.outcome import Outcome
from calmsm.analysis.study import Study
from calmsm.analysis.trial.compiler import TrialAnalysis
from calmsm.analysis.trial.study import TrialStudy
from calmsm.analysis.weights.compiler import Analysis
from calmsm.analysis.weights.specification import Specification
from calmsm.analysis.weights.submodel import Submodel
from calmsm.inference.resampling import Resampled
from calmsm.messages import counted

_WHEN = {"every": " at every visit", "initiation": " at each visit until it began", "once": " once"}
_FAMILIES = {"gaussian": "normal", "sequential": "continuation-ratio"}
_SANDWICHES = {"cr3": "a bias-corrected (CR3) sandwich", "robust": "a robust sandwich"}


def _joined(items: Iterable[Any]) -> str:
    *others, last = map(str, items)
    return f"{', '.join(others)} and {last}" if others else last


def _model(family: str, link: str) -> str:
    name = _FAMILIES.get(family, family)
    return f"{'an' if name[0] in 'aeiou' else 'a'} {name} regression with the {link} link"


def weighting_methods(study: Study) -> list[str]:
    if isinstance(study, TrialStudy):
        return [*_trial(study.trial), *_survey(study.trial.spec)]
    if study.analysis is not None:
        return [*_weights(study.analysis), *_survey(study.analysis.spec)]
    if study.is_weighted:
        return [f"The weights were made outside this analysis ({study.description})."]
    return ["No weights were used."]


def _weights(analysis: Analysis) -> Iterator[str]:
    spec = analysis.spec
    yield f"We used inverse probability weights for {analysis.processes}."
    if spec.baseline is not None:
        yield f"The baseline was {spec.time} = {spec.baseline}."
    if spec.initial is not None:
        yield "The initial weights were supplied; the models served to define balance."
    for each in analysis.treatments:
        formulas, when = each.arguments.formulas, _WHEN[each.arguments.assignment]
        model = _model(each.family, each.link)
        learner = _learner(each.submodels)
        yield (
            f"The treatment {each.node.text} was modelled{when * (spec.time is not None)} by "
            f"{learner or model} ({formulas['denominator'].text}), and its weights were stabilised "
            f"by {model if learner else 'a model of the same kind'} ({formulas['numerator'].text})."
        )
    yield from _dropout(spec, _learner(analysis.dropout.submodels if analysis.dropout else []))
    if spec.gaps != "raise":
        yield {
            "censor": "Follow-up ended at a patient's first missed visit.",
            "renumber": "Each patient's rows were counted as consecutive visits.",
        }[spec.gaps]
    if spec.truncate is not None:
        low, high = spec.truncate
        yield f"The initial weights were truncated at their {low:g} and {high:g} quantiles."
    if not spec.calibrate:
        yield "The weights were not calibrated."
        return
    count = counted(len(analysis.labels), "balance restriction")
    how = "exactly" if spec.penalty is None else f"approximately, {_penalty(spec)}"
    yield (
        f"The weights were then calibrated by exponential tilting (Yiu and Su), to meet {count} "
        f"{how}{'; the penalty is an extension of their method' * (spec.penalty is not None)}."
    )
    yield from _balanced(spec)
    if analysis.follow.stopped.any():
        yield (
            "Patients whose follow-up ended early other than by a modelled dropout "
            + ("stayed in the restrictions." if spec.exits == "carry" else "left the restrictions.")
        )
    if spec.outcome_at == "final":
        yield "The restrictions were those for an outcome at the final visit."


def _penalty(spec: Specification) -> str:
    if isinstance(spec.penalty, str):
        return "with a ridge penalty set from the number of terms"
    return f"with a ridge penalty of {spec.penalty:g}"


def _learner(models: Iterable[Submodel]) -> str | None:
    return next((f"the classifier {m.learner.description}" for m in models if m.learner), None)


def _dropout(spec: Specification, learner: str | None = None) -> Iterator[str]:
    if spec.events:
        yield f"Follow-up ended at {' or '.join(map(str, spec.events))}."
    if spec.dropout is None:
        yield from ["No weight adjusted for dropout."] * (spec.time is not None)
        return
    causes = [each.text for each in spec.dropout.causes.values()]
    what = "Each cause of dropout" if causes[1:] else "Dropout"
    stabilised = spec.dropout.numerator
    ending = "" if stabilised is None else f", with the logistic numerator model {stabilised.text}"
    model = learner or "logistic regression"
    yield f"{what} was modelled by {model} ({'; '.join(causes)}){ending}."


def _balanced(spec: Specification) -> Iterator[str]:
    for role, formula in spec.formulas.items():
        if "_balance" in role:
            yield f"The terms balanced for {role.replace('_balance', '', 1)} were {formula.text}."


def _survey(spec: Specification) -> list[str]:
    name = f" ({spec.sample_weights})" if isinstance(spec.sample_weights, str) else ""
    return [f"Survey weights{name} entered every fit."] * (spec.sample_weights is not None)


def _trial(trial: TrialAnalysis) -> Iterator[str]:
    protocol, spec = trial.protocol, trial.spec
    yield (
        f"We emulated a target trial of {_joined(f'“{name}”' for name in protocol.names)} by "
        f"cloning, censoring and weighting, to estimate the {protocol.estimand} effect."
    )
    rule = "" if protocol.eligible is None else f" at which {protocol.eligible.node.text} held"
    which = "every" if protocol.trials == "every" else "their first"
    yield f"Patients entered at {which} visit{rule}."
    if protocol.grace:
        yield f"Treatment could start up to {counted(protocol.grace, 'visit')} after it was due."
    longest = max(len(arm.visits) for arm in trial.problem.clones.arms)
    yield f"Clones were followed for up to {counted(longest, 'visit')}."
    model = _model("binomial", trial.link)
    yield (
        f"Treatment was modelled{_WHEN[spec.treatments[0].assignment]} by {model} "
        f"({trial.formulas['denominator'].text})."
    )
    yield from _dropout(spec)
    if not spec.calibrate:
        yield "The weights were not calibrated."
        return
    yield (
        "At each step the weights of the clones that stayed were calibrated to the means of all "
        f"who were at risk, {'exactly' if spec.penalty is None else _penalty(spec)} (an extension "
        "of the method of Yiu and Su)."
    )
    yield from _balanced(spec)


def msm_methods(outcome: Outcome) -> Iterator[str]:
    model = "a Cox model with Efron's method for ties"
    if outcome.family != "cox":
        model = _model(outcome.family, outcome.link)
        model += " and an independence working correlation" * (not outcome.study.schedule.is_single)
    kind = "marginal structural" if outcome.study.is_weighted else "outcome"
    yield f"The {kind} model ({outcome.formula.text}) was {model}, on {outcome.study.size}."
    if outcome.competing is not None:
        other = outcome.competing.response.name
        yield f"The competing event ({other}) had a model of its own, with the same terms."


def curve_methods(model: CurveModel) -> str:
    estimator = "Aalen-Johansen" if len(model.events.labels) > 1 else "Kaplan-Meier"
    return (
        f"Risks were estimated by the {'weighted ' * model.study.is_weighted}{estimator} method "
        f"({model.formula.text}), on {model.study.size}."
    )


def error_methods(study: Study, unit: str, cov_type: str, resampled: Resampled | None) -> str:
    if resampled is not None:
        return f"Standard errors came from the {resampled.describe(unit, study.refit)}."
    if cov_type == "stacked":
        return (
            f"Standard errors came from a stacked sandwich, clustered by {unit}, which allows for "
            "the estimation of the weights."
        )
    known = ", with the weights taken as known" * study.is_weighted
    return f"Standard errors came from {_SANDWICHES[cov_type]}, clustered by {unit}{known}."


def regime_methods(regimes: Mapping[str, Any], labels: Mapping[Any, Any]) -> str:
    return (
        f"Predictions under {_joined(f'“{name}”' for name in regimes)} were averaged over the "
        f"cohort (intervals: {labels['intervals']})."
    )
