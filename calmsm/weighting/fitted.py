"""A fitted weight model as the user sees it."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from calmsm.arrays import Floats
from calmsm.diagnostics.summary import Summary
from calmsm.formula.regressors import Regressors
from calmsm.messages import listing
from calmsm.models.basis import block_diagonal
from calmsm.models.regression import Fit
from calmsm.weighting.submodel import Submodel


class FittedModel:
    """One of the models behind a set of weights. It is read-only.

    Examples
    --------
    >>> import calmsm
    >>> data, weights, fit = calmsm.datasets.example()
    >>> weights.models["censoring"]
    <FittedModel: censoring>
    """

    def __init__(
        self, role: str, facts: dict[str, str], table: pd.DataFrame, aliased: list[str]
    ) -> None:
        self._role, self._facts, self._table, self._aliased = role, facts, table, aliased

    def __repr__(self) -> str:
        return f"<FittedModel: {self._role}>"

    @property
    def params(self) -> pd.Series:
        """The coefficients. A model of censoring is one of *staying*.

        A coefficient is infinite where its rows all have one response, such as a visit at which
        nobody drops out.

        Examples
        --------
        >>> import calmsm
        >>> data, weights, fit = calmsm.datasets.example()
        >>> weights.models["numerator"].params.index.tolist()
        ['Intercept', 'lag(a0)']
        """
        return self._table["estimate"].rename(None).copy()

    @property
    def bse(self) -> pd.Series:
        """The standard errors, as the corresponding R function gives them.

        Examples
        --------
        >>> import calmsm
        >>> data, weights, fit = calmsm.datasets.example()
        >>> bool((weights.models["denominator"].bse > 0).all())
        True
        """
        return self._table["se"].rename(None).copy()

    @property
    def aliased(self) -> list[str]:
        """The columns that were dropped, as empty or as combinations of earlier ones.

        Examples
        --------
        >>> import calmsm
        >>> data, weights, fit = calmsm.datasets.example()
        >>> weights.models["denominator"].aliased
        []
        """
        return list(self._aliased)

    def summary(self) -> Summary:
        """The coefficients with their standard errors.

        Examples
        --------
        >>> import calmsm
        >>> data, weights, fit = calmsm.datasets.example()
        >>> weights.models["numerator"].summary()
        Numerator model...
        """
        table = self._table.assign(z=self._table["estimate"] / self._table["se"])
        notes = [f"Aliased, and dropped: {listing(self._aliased, 50)}."] * bool(self._aliased)
        if not np.isfinite(table["estimate"]).all():
            notes.append("A coefficient is not finite where its rows all have the same response.")
        title = f"{self._role.replace('_', ' ').capitalize()} model"
        return Summary(title, self._facts, {"Coefficients": table}, notes)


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
    submodels: Sequence[Submodel], fits: dict[str, Fit], case: Floats, facts: dict[str, str]
) -> FittedModel:
    tables = [_submodel_table(model, fits[model.name], case) for model in submodels]
    aliased = [label for model in submodels for each in model.regressors for label in each.aliased]
    rows = int((submodels[0].regression.pooling.case >= 0).sum())
    return FittedModel(
        submodels[0].role, {**facts, "Rows": f"{rows:,}"}, pd.concat(tables), aliased
    )


def _submodel_table(model: Submodel, fit: Fit, case: Floats) -> pd.DataFrame:
    regression = model.regression
    params, covariance = fit.params[0] * regression.units, regression.covariance(fit, case)
    table = coefficient_table(model.regressors, params, covariance)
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
