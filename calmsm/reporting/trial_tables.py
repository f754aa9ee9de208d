"""The parts of a trial's weights as labelled pandas objects."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from calmsm.analysis.model_predictions import AnyPredictions, submodel_predictions
from calmsm.analysis.trial.compiler import TrialAnalysis
from calmsm.analysis.trial.protocol import ADDED_COLUMNS
from calmsm.arrays import Floats
from calmsm.engine.trial.estimate import TrialEstimate
from calmsm.messages import choose
from calmsm.reporting.model_tables import ModelDescription, describe_model


def _without_case(analysis: TrialAnalysis, estimate: TrialEstimate, weights: Floats) -> Floats:
    return np.asarray(weights[0] / estimate.weigher.case[0, analysis.rows.patient])


def final_weights(analysis: TrialAnalysis, estimate: TrialEstimate) -> Floats:
    return _without_case(analysis, estimate, estimate.weights)


def initial_weights(analysis: TrialAnalysis, estimate: TrialEstimate) -> Floats:
    plain = replace(estimate.weigher, calibration=None, failures={})
    return _without_case(analysis, estimate, plain.weights())


def on_clones(analysis: TrialAnalysis, values: Floats, name: str) -> pd.Series:
    return analysis.rows.table.to_series(values, slice(None), name)


def weight_factors(analysis: TrialAnalysis, estimate: TrialEstimate) -> pd.DataFrame:
    table, weigher = analysis.cohort.table, estimate.weigher
    frame = analysis.rows.table.frame
    columns: dict[Any, Any] = {key: frame[key] for key in (table.id, table.time, *ADDED_COLUMNS)}
    for process, models in analysis.problem.models.items():
        for model, labelled in zip(models, analysis.models[process]):
            probabilities = {process: model.log_probability(estimate.fits)}
            alone = replace(weigher, log_probabilities=probabilities, calibration=None, failures={})
            name = process if process == "treatment" else labelled.role
            columns[name] = _without_case(analysis, estimate, alone.weights(scaled=False))
    initial, final = initial_weights(analysis, estimate), final_weights(analysis, estimate)
    columns.update(initial=initial, calibration=final / initial, weight=final)
    if analysis.problem.survey is not None:
        columns["sample_weight"] = analysis.problem.survey[analysis.rows.patient]
    return pd.DataFrame(columns, copy=True)


def fitted_models(
    analysis: TrialAnalysis, estimate: TrialEstimate
) -> dict[str, tuple[ModelDescription, AnyPredictions]]:
    models, evaluator = {}, analysis.cohort.cohort.evaluator
    for model in analysis.submodels:
        is_treatment = model.role == "denominator"
        link = analysis.link if is_treatment else "logit"
        family = f"binomial ({link})" + ", for staying in the study" * (not is_treatment)
        facts = {"Formula": analysis.formulas[model.role].text, "Family": family}
        models[model.role] = (
            describe_model([model], estimate.fits, estimate.weigher.case, facts),
            submodel_predictions([model], estimate.fits, evaluator, "binomial", link),
        )
    return models


def chosen_arms(analysis: TrialAnalysis, strategy: Any) -> list[int]:
    texts = [str(name) for name in analysis.protocol.names]
    if strategy is None:
        return list(range(len(texts)))
    return [texts.index(choose("strategy", str(strategy), texts))]


def probability_of_treatment(analysis: TrialAnalysis, estimate: TrialEstimate) -> Floats:
    """On the original rows; it means nothing where treatment is not modelled."""
    log_probability = estimate.weigher.log_probabilities["treatment"][0]
    probability = np.where(
        analysis.cohort.records.treated, np.exp(log_probability), -np.expm1(log_probability)
    )
    # So that chances which are equal fall in one bin.
    return probability.round(12)


def fitted_probabilities(
    analysis: TrialAnalysis, estimate: TrialEstimate, strategy: Any
) -> tuple[dict[str, Floats], str]:
    """By treatment, on the rows of the strategies' adherence steps; and what the values are."""
    clones, name = analysis.problem.clones, analysis.cohort.treatment.text
    at_risk = np.zeros(len(analysis.cohort.table), dtype=bool)
    for arm in chosen_arms(analysis, strategy):
        for visit in clones.arms[arm].visits:
            at_risk[clones.rows_of(visit.adherence)] = True
    probability, treated = (
        probability_of_treatment(analysis, estimate),
        analysis.cohort.records.treated,
    )
    groups = {f"{name} = {side}": probability[at_risk & (treated == side)] for side in (1, 0)}
    return groups, f"Fitted chance of {name} = 1"
