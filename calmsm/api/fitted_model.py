"""A fitted weight model as the user sees it."""

import numpy as np
import pandas as pd

from calmsm.diagnostics.model_tables import ModelDescription
from calmsm.display.summary import Summary
from calmsm.messages import listing


class FittedModel:
    """One of the models behind a set of weights. It is read-only.

    Examples
    --------
    >>> import calmsm
    >>> data, weights, fit = calmsm.datasets.example()
    >>> weights.models["censoring"]
    <FittedModel: censoring>
    """

    def __init__(self, description: ModelDescription) -> None:
        self._role, self._facts, self._table, self._aliased = description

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
