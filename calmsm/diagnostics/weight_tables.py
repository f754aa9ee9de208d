"""The parts of the weights as labelled pandas objects."""

from typing import Any

import numpy as np
import pandas as pd

from calmsm.analysis.model_predictions import Predictions, submodel_predictions
from calmsm.analysis.weights.compiler import Analysis
from calmsm.arrays import Floats
from calmsm.diagnostics.model_tables import ModelDescription, describe_model
from calmsm.engine.initial import STAYS, log_factor
from calmsm.engine.weights import WeightEstimate
from calmsm.panel.followup import FollowUp
from calmsm.panel.frame import get_series


def on_data(follow: FollowUp, values: Floats, name: str) -> pd.Series:
    """From a value per grid row to a Series on the data's index."""
    return follow.table.to_series(values[follow.reported], follow.row[follow.reported], name)


def label_restrictions(
    analysis: Analysis, estimate: WeightEstimate
) -> tuple[pd.DataFrame, pd.Series, pd.Series, pd.Series]:
    """K, l, W, and which rows are reported."""
    follow, loadings = analysis.follow, analysis.problem.restrictions.loadings
    reported = np.zeros(len(follow.grid), dtype=bool)
    reported[follow.reported] = True
    source = follow.table.source[follow.row]
    order = np.lexsort((follow.grid.visit, source, ~reported))
    index, names = follow.table.frame.index[source[order]], [str(x) for x in analysis.labels]
    survey = analysis.problem.survey
    case = np.ones(follow.grid.patients) if survey is None else survey
    return (
        pd.DataFrame(estimate.restrictions.matrix().dense()[:, order].T @ loadings, index, names),
        pd.Series(estimate.restrictions.goal(case[None])[0] @ loadings, names, name="l"),
        pd.Series((estimate.weights[0] * case[follow.grid.patient])[order], index, name="W"),
        pd.Series(reported[order], index, name="reported"),
    )


def weight_factors(analysis: Analysis, estimate: WeightEstimate) -> pd.DataFrame:
    follow, problem, spec, fits = analysis.follow, analysis.problem, analysis.spec, estimate.fits
    logs: dict[str, Any] = {}
    if problem.treatment:
        logs["treatment"] = sum(
            log_factor(top, fits[top.name]) - log_factor(bottom, fits[bottom.name])
            for top, bottom in problem.treatment
        )
    if (model := problem.censoring) is not None:
        logs["censoring"] = -log_factor(model, fits[model.name], STAYS)
        if (model := problem.censoring_numerator) is not None:
            logs["censoring"] += log_factor(model, fits[model.name], STAYS)
    columns = {name: np.exp(follow.grid.cumulate(np.ravel(log))) for name, log in logs.items()}
    columns["initial"] = estimate.initial[0]
    columns["calibration"] = estimate.weights[0] / estimate.initial[0]
    columns["weight"] = estimate.weights[0]
    if problem.survey is not None:
        columns["sample_weight"] = problem.survey[follow.grid.patient]
    frame = follow.table.frame
    keys = {key: get_series(frame, key).array for key in (spec.id, spec.time) if key is not None}
    values = {name: on_data(follow, column, name).to_numpy() for name, column in columns.items()}
    return pd.DataFrame({**keys, **values}, frame.index, copy=True)


def fitted_models(
    analysis: Analysis, estimate: WeightEstimate
) -> dict[str, tuple[ModelDescription, Predictions]]:
    models, treatment = {}, analysis.treatment
    for role in dict.fromkeys(model.role for model in analysis.submodels):
        facts = {"Formula": analysis.spec.formulas[role].text}
        kind: tuple[Any, ...] = ()
        if treatment is None or role.startswith("censoring"):
            facts["Family"] = "binomial (logit), for staying in the study"
        else:
            facts["Family"] = f"{treatment.family} ({treatment.link})"
            kind = treatment.family, treatment.link, treatment.response.levels
        own = [model for model in analysis.submodels if model.role == role]
        models[role] = (
            describe_model(own, estimate.fits, estimate.case, facts),
            submodel_predictions(own, estimate.fits, analysis.cohort.evaluator, *kind),
        )
    return models
