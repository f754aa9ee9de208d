"""pool: one answer from the same analysis of several imputed data sets."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from calmsm.analysis.imputations import (
    check_models,
    describe_errors,
    pool_regimes,
    require_match,
)
from calmsm.api.bootstrap import BootstrapResults
from calmsm.api.curves import Curves
from calmsm.api.estimates import Estimates, shown_estimates
from calmsm.api.msm_results import MSMResults
from calmsm.api.pooled_curves import PooledCurves
from calmsm.display.summary import Summary
from calmsm.errors import CalmsmError
from calmsm.inference.intervals import p_value
from calmsm.inference.rubin import pooled_covariance, rubins_rules
from calmsm.messages import is_number


class PooledResults(Estimates):
    """Estimates pooled over imputed data sets. Made by `pool`; read-only."""

    __slots__ = ("_df_complete", "_fits", "_pooled")

    def __init__(self, fits: list[Any], df_complete: float) -> None:
        estimates = np.array([fit.params for fit in fits])
        within = np.array([fit.cov_params() for fit in fits])
        self._fits, self._df_complete = fits, df_complete
        self._pooled = rubins_rules(estimates, within.diagonal(axis1=1, axis2=2), df_complete)
        covariance = pooled_covariance(estimates, within)
        super().__init__(pd.Series(self._pooled.value, fits[0].params.index), covariance)

    def __repr__(self) -> str:
        return f"<PooledResults: {len(self._fits):,} imputed data sets>"

    @property
    def df(self) -> pd.Series:
        """The degrees of freedom of each estimate's t distribution."""
        return pd.Series(self._pooled.df, self._params.index, copy=True)

    @property
    def missing_information(self) -> pd.Series:
        """The fraction of each estimate's information that the missing values took away."""
        return pd.Series(self._pooled.missing_information, self._params.index, copy=True)

    @property
    def tvalues(self) -> pd.Series:
        """Each estimate over its standard error."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values, from the t distributions."""
        return pd.Series(p_value(self.tvalues.to_numpy(), self._pooled.df), self._params.index)

    @property
    def _errors(self) -> str:
        return describe_errors(len(self._fits), getattr(self._fits[0], "cov_type", "bootstrap"))

    def _columns(self, alpha: float) -> dict[str, Any]:
        lower, upper = self._pooled.confidence_interval(alpha)
        return {
            "statistic": self.tvalues.to_numpy(),
            "p": self.pvalues.to_numpy(),
            "lower": lower,
            "upper": upper,
            "df": self._pooled.df,
            "missing_information": self._pooled.missing_information,
        }

    def summary(self, exponentiate: bool = False, *, alpha: float = 0.05) -> Summary:
        """The pooled estimates, with their degrees of freedom and missing information."""
        facts, first = {}, self._fits[0]
        notes = ["fmi is the fraction of missing information."]
        if isinstance(first, MSMResults):
            outcome, sizes = first._fitted.outcome, sorted({fit.nobs for fit in self._fits})
            facts["Formula"] = outcome.formula.text
            facts["Model"] = f"{outcome.family} ({outcome.link})"
            labels = first.tidy(exponentiate).attrs
            facts["Estimates"] = f"{labels['quantity']}; {labels['direction']}"
            if len(sizes) > 1:
                notes.append(f"The fits have from {sizes[0]:,} to {sizes[-1]:,} rows.")
        if all(fit.params.equals(first.params) for fit in self._fits):
            notes.append("The fits are all the same: no imputed value reaches the estimates.")
        table = shown_estimates(self, exponentiate, alpha)
        tables = {"Coefficients": table.rename(columns={"missing_information": "fmi"})}
        return Summary(
            "Pooled imputations", {**facts, "Standard errors": self._errors}, tables, notes
        )

    def predict_regimes(
        self, regimes: Mapping[str, Mapping[str, Any]], *, alpha: float = 0.05, **options: Any
    ) -> pd.DataFrame:
        """Pool each fit's `MSMResults.predict_regimes`, whose options it takes.

        Means, risks and differences are pooled as they are, and ratios as logs. The limits of a
        risk are symmetric in its logit.

        Examples
        --------
        >>> import calmsm
        >>> data, weights, fit = calmsm.datasets.example()
        >>> calmsm.pool([fit, fit]).predict_regimes({"always": {"a0": 1}}).columns.tolist()
        ['regime', 'time', 'estimate', 'se', 'lower', 'upper']
        """
        if not isinstance(self._fits[0], MSMResults):
            raise CalmsmError("Regimes need fits from fit_msm, but these are from bootstrap.")
        tables = [fit.predict_regimes(regimes, alpha=alpha, **options) for fit in self._fits]
        is_binomial = self._fits[0]._fitted.outcome.family == "binomial"
        table = pool_regimes(tables, is_binomial, self._df_complete, alpha)
        table.attrs["errors"] = self._errors
        return table


def pool(fits: Iterable[Any], *, df_complete: float | None = None) -> PooledResults | PooledCurves:
    """Combine the same analysis of several imputed data sets by Rubin's rules.

    With m fits, the estimate is their mean, and its variance is ``W + (1 + 1/m) * B``: W is the
    mean of their variances, and B the variance between their estimates. Degrees of freedom are
    those of ``MIcombine`` in R's mitools.

    Parameters
    ----------
    fits : list of MSMResults, of Curves, or of BootstrapResults
        One for each data set, with its weights fitted to that data set. They must have the same
        model, terms and kind of standard error.
    df_complete : float, optional
        The degrees of freedom had nothing been missing, for small samples. By default those of
        a jackknife if the fits have one, and otherwise infinite.

    Returns
    -------
    PooledResults, or PooledCurves for curves

    Examples
    --------
    >>> import calmsm
    >>> imputed = [{"a": [0, 0, 0, 1, 1, 1], "y": [1, 2, 3, 4, 5, y]} for y in (3, 6, 9)]
    >>> calmsm.pool(calmsm.fit_msm("y ~ a", data=data) for data in imputed).params.round(3)
    Intercept    2.0
    a            3.0
    dtype: float64
    """
    fits = (
        list(fits.values() if isinstance(fits, Mapping) else fits) if np.iterable(fits) else [fits]
    )
    for fit in fits:
        if not isinstance(fit, MSMResults | Curves | BootstrapResults):
            raise CalmsmError(
                "pool takes the results of fit_msm, fit_curves or bootstrap, not a "
                f"{type(fit).__name__}."
            )
    if len(fits) < 2:
        raise CalmsmError(f"pool needs a fit for each of 2 or more data sets; got {len(fits)}.")
    require_match("type", [type(fit).__name__ for fit in fits])
    if df_complete is not None and not (is_number(df_complete) and df_complete > 0):
        raise CalmsmError(f"df_complete must be a number above 0; got {df_complete!r}.")
    if isinstance(fits[0], Curves):
        return PooledCurves(fits, df_complete)
    complete = np.inf
    if isinstance(fits[0], MSMResults):
        require_match("standard errors", [fit.cov_type for fit in fits])
        complete = min(fit._inference.degrees_of_freedom or np.inf for fit in fits)
    require_match(
        "terms",
        [fit.params.index.tolist() for fit in fits],
        "Use one formula; and if a level is absent from a data set, merge it with another.",
    )
    if isinstance(fits[0], MSMResults):
        check_models([fit._fitted.outcome for fit in fits])
    return PooledResults(fits, complete if df_complete is None else float(df_complete))
