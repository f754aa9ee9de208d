"""Tests of linear hypotheses about the coefficients."""

from typing import Any

import numpy as np
import pandas as pd

from calmsm.analysis.msm.fitting import EstimatedMSM
from calmsm.arrays import Floats
from calmsm.display.summary import Summary
from calmsm.errors import CalmsmError, FormulaError
from calmsm.inference.intervals import Inference
from calmsm.messages import listing
from calmsm.reporting.msm_summary import shown_coefficients
from calmsm.reporting.table_labels import describe_intervals, labelled


def read_hypotheses(hypotheses: Any, labels: list[str]) -> tuple[Floats, Floats]:
    """R and q of R params = q."""
    from patsy import DesignInfo, PatsyError

    try:
        constraint = DesignInfo(labels).linear_constraint(hypotheses)
    except (PatsyError, ValueError, TypeError) as error:
        raise FormulaError(
            f"This hypothesis cannot be read: {error}\nWrite it as 'a - b = 0', with the "
            f"coefficients spelled as in params: {listing(labels, 30)}."
        ) from None
    if not constraint.coefs.any(axis=1).all():
        raise FormulaError("Each hypothesis must involve a coefficient; one has none.")
    return constraint.coefs, constraint.constants[:, 0]


def _combination(row: Floats, labels: list[str]) -> str:
    parts = [
        f"{'-' if size < 0 else '+'} {f'{abs(size):g} * ' * bool(abs(size) != 1)}{label}"
        for size, label in zip(row, labels)
        if size
    ]
    return " ".join(parts).removeprefix("+ ")


class ContrastResults:
    """What `MSMResults.t_test` returns: a row per hypothesis, under statsmodels' names.

    Attributes
    ----------
    effect, sd, tvalue, pvalue : numpy.ndarray
        Each combination's estimate, standard error, test statistic and two-sided p-value.

    Examples
    --------
    >>> import calmsm
    >>> data, weights, fit = calmsm.datasets.example()
    >>> fit.t_test("cum(a0) = 0").pvalue.shape
    (1,)
    """

    def __init__(
        self, fitted: EstimatedMSM, inference: Inference, hypotheses: Any, errors: str
    ) -> None:
        regressors = fitted.outcome.regressors
        matrix, self._null = read_hypotheses(hypotheses, regressors.labels)
        self._names = [_combination(row, regressors.labels) for row in matrix]
        self._params, self._matrix = fitted.params, matrix @ regressors.basis.transform
        self._inference, self._errors, self._outcome = inference, errors, fitted.outcome
        self.effect, self.sd, self.tvalue, self.pvalue = (
            self.summary_frame()[["estimate", "se", "statistic", "p"]].to_numpy().T
        )

    def _table(self, alpha: float) -> pd.DataFrame:
        table = self._inference.linear(self._params, self._matrix, alpha, self._null)
        return table.set_axis(pd.Index(self._names, name="contrast"))

    def summary_frame(self, alpha: float = 0.05, *, exponentiate: bool = False) -> pd.DataFrame:
        """The results as a table, with the columns of `MSMResults.tidy`.

        Examples
        --------
        >>> import calmsm
        >>> data, weights, fit = calmsm.datasets.example()
        >>> fit.t_test("2 * cum(a0) = 0").summary_frame().index.tolist()
        ['2 * cum(a0)']
        """
        table, outcome = self._table(alpha), self._outcome
        intervals = describe_intervals(self._inference, alpha)
        return labelled(table, outcome, exponentiate, self._errors, intervals)

    def conf_int(self, alpha: float = 0.05) -> Floats:
        """Each combination's lower and upper limits; percentiles after a bootstrap.

        Examples
        --------
        >>> import calmsm
        >>> data, weights, fit = calmsm.datasets.example()
        >>> fit.t_test("cum(a0) = 0").conf_int().shape
        (1, 2)
        """
        return self._table(alpha)[["lower", "upper"]].to_numpy()

    def summary(self, exponentiate: bool = False, *, alpha: float = 0.05) -> Summary:
        """The results as a report.

        Examples
        --------
        >>> import calmsm
        >>> data, weights, fit = calmsm.datasets.example()
        >>> fit.t_test("cum(a0) = 10").summary()
        Linear hypotheses...
        """
        nulls = "; ".join(f"{name} = {null + 0:g}" for name, null in zip(self._names, self._null))
        frame = self.summary_frame(alpha, exponentiate=exponentiate)
        facts = {
            "Tested": nulls,
            "Estimates": frame.attrs["quantity"],
            "Standard errors": self._errors,
            "Intervals": frame.attrs["intervals"],
        }
        table = shown_coefficients(frame, self._outcome, self._inference, exponentiate, alpha)
        return Summary("Linear hypotheses", facts, {"Contrasts": table}, [])

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().to_html()


def wald_test(fitted: EstimatedMSM, inference: Inference, hypotheses: Any) -> Any:
    from statsmodels.stats.contrast import ContrastResults as WaldResults

    regressors = fitted.outcome.regressors
    matrix, null = read_hypotheses(hypotheses, regressors.labels)
    rank = np.linalg.matrix_rank(matrix)
    if np.linalg.matrix_rank(np.column_stack([matrix, null])) > rank:
        raise CalmsmError("These hypotheses contradict each other. Remove one.")
    matrix = matrix @ regressors.basis.transform
    se = inference.se(matrix)
    matrix, distance = matrix / se[:, None], (matrix @ fitted.params - null) / se
    values, vectors = np.linalg.eigh(matrix @ inference.covariance @ matrix.T)
    values, vectors = values[-rank:], vectors[:, -rank:]
    if values[0] < 1e-13:
        raise CalmsmError("There are too few patients or replicates to test so many hypotheses.")
    statistic = float(np.sum((distance @ vectors) ** 2 / values))
    if (residual := inference.degrees_of_freedom) is not None:
        return WaldResults(F=statistic / rank, df_num=int(rank), df_denom=residual)
    return WaldResults(
        chi2=statistic,
        statistic=statistic,
        df_denom=int(rank),
        distribution="chi2",
        distargs=(rank,),
    )
