"""The parts of the weights as labelled pandas objects."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from calmsm.arrays import Floats
from calmsm.panel.followup import FollowUp
from calmsm.panel.frame import get_series
from calmsm.weighting.compiler import Analysis
from calmsm.weighting.core import WeightEstimate
from calmsm.weighting.fitted import FittedModel, describe_model
from calmsm.weighting.initial import STAYS, log_factor


@dataclass(frozen=True, eq=False)
class LabelledRestrictions:
    """The restrictions ``K.T @ W = l``. It unpacks as ``K, l``.

    Attributes
    ----------
    K : pandas.DataFrame
        A column per restriction. First come the data's rows that have a weight, in the data's
        order; then the rows that are calibrated but not reported, under the index label of the
        patient's last row.
    l : pandas.Series
        What each weighted column total must be.
    W : pandas.Series
        The weight on each row of `K`, times the survey weight if there is one.
    reported : pandas.Series
        Whether a row of `K` is one of the data's.

    Examples
    --------
    >>> import calmsm, numpy as np
    >>> data, weights, fit = calmsm.datasets.example()
    >>> r = weights.restrictions
    >>> np.allclose(r.K.T @ r.W, r.l, atol=1e-6)
    True
    """

    K: pd.DataFrame
    l: pd.Series  # noqa: E741 (the paper's name)
    W: pd.Series
    reported: pd.Series

    def __iter__(self) -> Iterator[Any]:
        return iter((self.K, self.l))


def on_data(follow: FollowUp, values: Floats, name: str) -> pd.Series:
    """From a value per grid row to a Series on the data's index."""
    return follow.table.to_series(values[follow.reported], follow.row[follow.reported], name)


def label_restrictions(analysis: Analysis, estimate: WeightEstimate) -> LabelledRestrictions:
    follow, loadings = analysis.follow, analysis.problem.restrictions.loadings
    reported = np.zeros(len(follow.grid), dtype=bool)
    reported[follow.reported] = True
    source = follow.table.source[follow.row]
    order = np.lexsort((follow.grid.visit, source, ~reported))
    index, names = follow.table.frame.index[source[order]], [str(x) for x in analysis.labels]
    survey = analysis.problem.survey
    case = np.ones(follow.grid.patients) if survey is None else survey
    return LabelledRestrictions(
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


def fitted_models(analysis: Analysis, estimate: WeightEstimate) -> dict[str, FittedModel]:
    models, treatment = {}, analysis.treatment
    for role in dict.fromkeys(model.role for model in analysis.submodels):
        facts = {"Formula": analysis.spec.formulas[role].text}
        if treatment is None or role.startswith("censoring"):
            facts["Family"] = "binomial (logit), for staying in the study"
        else:
            facts["Family"] = f"{treatment.family} ({treatment.link})"
        own = [model for model in analysis.submodels if model.role == role]
        models[role] = describe_model(own, estimate.fits, estimate.case, facts)
    return models
