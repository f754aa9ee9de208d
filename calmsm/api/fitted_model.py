"""A fitted weight model as the user sees it."""

from typing import Any, Literal

import numpy as np
import pandas as pd

from calmsm.analysis.model_predictions import AnyPredictions
from calmsm.display.summary import Summary
from calmsm.errors import CalmsmError
from calmsm.inference.intervals import Estimate
from calmsm.messages import listing
from calmsm.reporting.model_tables import ModelDescription


class FittedModel:
    """One of the models behind a set of weights. It is read-only.

    One that a learner fitted has `predict` and `summary`, but no coefficients.

    Examples
    --------
    >>> import calmsm
    >>> data, weights, fit = calmsm.datasets.example()
    >>> weights.models["censoring"]
    <FittedModel: censoring>
    """

    def __init__(self, description: ModelDescription, predictions: AnyPredictions) -> None:
        self._predictions = predictions
        self._role, self._facts, self._table, self._aliased = description

    def __repr__(self) -> str:
        return f"<FittedModel: {self._role}>"

    def _column(self, name: str) -> pd.Series:
        if self._table is None:
            raise CalmsmError(
                f"A learner fitted the model {self._role!r}, so it has no coefficients. predict() "
                "gives its chances, and summary() describes it."
            )
        return self._table[name].rename(None).copy()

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
        return self._column("estimate")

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
        return self._column("se")

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Wald limits from `bse`, in columns 0 and 1, as R's ``confint.default`` gives them.

        Examples
        --------
        >>> import calmsm, pandas as pd
        >>> data = pd.DataFrame({"a": [0, 0, 0, 1, 0, 1], "old": [0, 0, 0, 0, 1, 1]})
        >>> model = calmsm.ipw.ipwpoint("a", "binomial", denominator="~ old", data=data).den_mod
        >>> model.conf_int().loc["old"].round(2).tolist()
        [-2.48, 4.68]
        """
        estimate = Estimate(self.params.to_numpy(), self.bse.to_numpy() ** 2)
        return pd.DataFrame(estimate.confidence_interval(alpha).T, self.params.index, [0, 1])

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

    def predict(
        self, data: Any = None, which: Literal["mean", "linear"] = "mean"
    ) -> "pd.Series | pd.DataFrame":
        """The fitted chances, such as propensity scores, or the fitted mean of a dose.

        Parameters
        ----------
        data : DataFrame, optional
            Other rows to predict for. By default, those that the model was fitted to.
        which : {"mean", "linear"}
            The response's own scale, or the linear predictor.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            On the data's index and order; NaN on rows that were not modelled, or that lack a
            term. A treatment with two levels gives the chance of the second. The multinomial,
            ordinal and sequential families give a column for each level, or for each linear
            predictor if there are several. A censoring model of `fit_weights` gives the chance
            of *staying* after the row; one of `calmsm.ipw` gives that of the flag, as in R. A
            Cox model gives the chance of a change at the row's time, and its linear predictor
            is 0 where every column is. A learner gives the out-of-fold chances that the weights
            use; with `data`, the mean of the folds' classifiers.

        Examples
        --------
        >>> import calmsm, pandas as pd
        >>> data = pd.DataFrame({"a": [0, 0, 0, 1, 0, 1], "old": [0, 0, 0, 0, 1, 1]})
        >>> model = calmsm.ipw.ipwpoint("a", "binomial", denominator="~ old", data=data).den_mod
        >>> model.predict().round(2).tolist()
        [0.25, 0.25, 0.25, 0.25, 0.5, 0.5]
        """
        return self._predictions.predict(data, which)

    def summary(self) -> Summary:
        """The coefficients with their standard errors.

        Examples
        --------
        >>> import calmsm
        >>> data, weights, fit = calmsm.datasets.example()
        >>> weights.models["numerator"].summary()
        Numerator model...
        """
        argument, colon, column = self._role.partition(": ")
        title = f"{argument.replace('_', ' ').capitalize()} model{colon}{column}"
        if self._table is None:
            return Summary(title, self._facts, {}, ["A learner has no coefficients."])
        table = self._table.assign(z=self._table["estimate"] / self._table["se"])
        notes = [f"Aliased, and dropped: {listing(self._aliased, 50)}."] * bool(self._aliased)
        if not np.isfinite(table["estimate"]).all():
            notes.append("A coefficient is not finite where its rows all have the same response.")
        return Summary(title, self._facts, {"Coefficients": table}, notes)
