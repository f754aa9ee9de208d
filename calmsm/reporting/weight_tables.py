"""The parts of the weights as labelled pandas objects."""

from typing import Any

import numpy as np
import pandas as pd

from calmsm import limits
from calmsm.analysis.model_predictions import AnyPredictions, submodel_predictions
from calmsm.analysis.weights.compiler import Analysis
from calmsm.analysis.weights.treatment import CompiledTreatment
from calmsm.arrays import Floats
from calmsm.engine.weights import WeightEstimate
from calmsm.panel.followup import FollowUp
from calmsm.panel.frame import get_series
from calmsm.reporting.model_tables import ModelDescription, describe_model


def on_data(follow: FollowUp, values: Floats, name: str) -> pd.Series:
    """From a value per grid row to a Series on the data's index."""
    return follow.table.to_series(values[follow.reported], follow.row[follow.reported], name)


def label_restrictions(
    analysis: Analysis, estimate: WeightEstimate
) -> tuple[pd.DataFrame, pd.Series, pd.Series, pd.Series]:
    """K, l, W, and which rows are reported."""
    follow, loadings = analysis.follow, analysis.to_labelled()[0]
    limits.check_size("The matrix of restrictions", len(loadings), len(follow.grid))
    reported = np.zeros(len(follow.grid), dtype=bool)
    reported[follow.reported] = True
    source = follow.table.source[follow.row]
    order = np.lexsort((follow.grid.visit, source, ~reported))
    index, names = follow.table.frame.index[source[order]], [str(x) for x in analysis.labels]
    survey = analysis.problem.survey
    case = np.ones(follow.grid.patients) if survey is None else survey
    return (
        pd.DataFrame(estimate.restrictions.written()[:, order].T @ loadings, index, names),
        pd.Series(estimate.restrictions.goal(case[None])[0] @ loadings, names, name="l"),
        pd.Series((estimate.weights[0] * case[follow.grid.patient])[order], index, name="W"),
        pd.Series(reported[order], index, name="reported"),
    )


def weight_factors(analysis: Analysis, estimate: WeightEstimate) -> pd.DataFrame:
    follow, problem, spec, fits = analysis.follow, analysis.problem, analysis.spec, estimate.fits
    columns = {}
    for process in problem.processes:
        # With supplied weights a denominator need not have a fit.
        is_fitted = all(fits[m.name].converged[0] for m in process.models if m.fixed is None)
        for name, log in process.log_factors(fits).items():
            columns[name] = np.exp(follow.grid.cumulate(log[0].copy())) * (is_fitted or np.nan)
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
) -> dict[str, tuple[ModelDescription, AnyPredictions]]:
    models = {}
    for owner in analysis.compiled:
        family = "binomial (logit), for staying in the study"
        kind: tuple[Any, ...] = ()
        if isinstance(owner, CompiledTreatment):
            family = f"{owner.family} ({owner.link})"
            kind = owner.family, owner.link, owner.response.levels
        for role in dict.fromkeys(model.role for model in owner.submodels):
            facts = {"Formula": analysis.spec.formulas[role].text, "Family": family}
            own = [model for model in owner.submodels if model.role == role]
            models[role] = (
                describe_model(own, estimate.fits, estimate.case, facts),
                submodel_predictions(own, estimate.fits, analysis.cohort.evaluator, *kind),
            )
    return models
