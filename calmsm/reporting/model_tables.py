"""The coefficients of a weight model, in the user's own terms."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from calmsm.analysis.regressors import Regressors
from calmsm.analysis.weights.submodel import Submodel
from calmsm.arrays import Floats
from calmsm.messages import listing
from calmsm.models.columns import block_diagonal
from calmsm.models.regression import RegressionFit


class ModelDescription(NamedTuple):
    """A learner has no `table`."""

    role: str
    facts: dict[str, str]
    table: pd.DataFrame | None
    aliased: list[str]


def coefficient_table(
    regressors: Sequence[Regressors], params: Floats, covariance: Floats
) -> pd.DataFrame:
    """From the coefficients of the orthonormal columns to those of the user's."""
    transform = block_diagonal([each.basis.transform for each in regressors])
    if (shift := regressors[0].basis.shift) is not None:
        # Centring the slopes' columns moved the cut points that follow them.
        transform[len(shift) :, : len(shift)] = -shift
    variance = np.einsum("ap,pq,aq->a", transform, covariance, transform)
    labels = pd.Index([label for each in regressors for label in each.named_labels], name="term")
    return pd.DataFrame({"estimate": transform @ params, "se": np.sqrt(np.abs(variance))}, labels)


def describe_model(
    submodels: Sequence[Submodel],
    fits: dict[str, RegressionFit],
    case: Floats,
    facts: dict[str, str],
) -> ModelDescription:
    rows = f"{(submodels[0].regression.patterns.case >= 0).sum():,}"
    if submodels[0].learner is not None:
        facts = {"Formula": facts["Formula"], **_learner_facts(submodels), "Rows": rows}
        return ModelDescription(submodels[0].role, facts, None, [])
    tables = [_submodel_table(model, fits[model.name], case) for model in submodels]
    aliased = [label for model in submodels for each in model.regressors for label in each.aliased]
    return ModelDescription(submodels[0].role, {**facts, "Rows": rows}, pd.concat(tables), aliased)


def _learner_facts(submodels: Sequence[Submodel]) -> dict[str, str]:
    facts, loss = {}, 0.0
    for model in submodels:
        assert model.learner is not None
        step = f", step {model.regressors[0].name}" * (len(submodels) > 1)
        facts["Learner"] = model.learner.description
        facts[f"Columns{step}"] = listing(model.learner.columns, 50, quote=False)
        loss -= model.learned_log_probabilities.sum()
    return facts | {"Log loss": f"{loss / len(submodels[0].rows):.4f} a row, out of fold"}


def _submodel_table(model: Submodel, fit: RegressionFit, case: Floats) -> pd.DataFrame:
    regression = model.regression
    params, covariance = fit.params[0] * regression.units, regression.covariance(fit, case)
    table = coefficient_table(model.regressors, params, covariance)
    if not fit.converged[0]:
        return table * np.nan
    pulls = []
    for direction in regression.directions_to_infinity(fit):
        pull = np.concatenate(
            [each.effects(direction[at]) for each, at in zip(model.regressors, regression.slices)]
        )
        pulls.append(np.sign(pull) * (np.abs(pull) > 1e-4 * np.abs(pull).max()))
    if pulls:
        with np.errstate(invalid="ignore"):
            limit, runs_off = np.sum(pulls, axis=0) * np.inf, np.any(pulls, axis=0)
        table["estimate"] = np.where(runs_off, limit, table["estimate"])
        table["se"] = np.where(runs_off, np.nan, table["se"])
    return table
