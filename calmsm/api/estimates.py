"""Named estimates with a covariance, under statsmodels' names: for bootstrap and pool."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import pandas as pd

from calmsm.arrays import Floats
from calmsm.inference.intervals import check_alpha
from calmsm.messages import check_flag


class Estimates(ABC):
    __slots__ = ("_covariance", "_params")

    def __init__(self, params: pd.Series, covariance: Floats) -> None:
        self._params, self._covariance = params.copy(), covariance

    @property
    @abstractmethod
    def _errors(self) -> str:
        """How the standard errors and the limits were made."""

    @abstractmethod
    def _columns(self, alpha: float) -> dict[str, Any]:
        """Those of `tidy` that follow the standard error, with lower and upper among them."""

    @property
    def params(self) -> pd.Series:
        """The estimates."""
        return self._params.copy()

    @property
    def bse(self) -> pd.Series:
        """The standard errors."""
        return pd.Series(np.sqrt(np.diag(self._covariance)), self._params.index)

    def cov_params(self) -> pd.DataFrame:
        """The covariance matrix of `params`."""
        return pd.DataFrame(self._covariance.copy(), self._params.index, self._params.index)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Lower and upper limits, in columns 0 and 1."""
        limits = self.tidy(alpha=alpha)[["lower", "upper"]]
        return limits.set_axis([0, 1], axis=1).set_axis(self._params.index)

    def tidy(self, exponentiate: bool = False, *, alpha: float = 0.05) -> pd.DataFrame:
        """A row per estimate. `exponentiate` acts on the estimate and its limits only."""
        table = pd.DataFrame(
            {
                "term": self._params.index.to_flat_index(),
                "estimate": self._params.to_numpy(),
                "se": self.bse.to_numpy(),
                **self._columns(check_alpha(alpha)),
            }
        )
        if check_flag("exponentiate", exponentiate):
            with np.errstate(over="ignore"):
                table = table.assign(
                    **{n: np.exp(table[n]) for n in ("estimate", "lower", "upper")}
                )
        table.attrs = {"exponentiated": bool(exponentiate), "errors": self._errors, "alpha": alpha}
        return table


def shown_estimates(results: Estimates, exponentiate: bool, alpha: float) -> pd.DataFrame:
    """Under the headings that a reader sees."""
    table, level = results.tidy(exponentiate, alpha=alpha), f"{100 * (1 - alpha):g}%"
    names = {"statistic": "t", "lower": f"lower {level}", "upper": f"upper {level}"}
    if exponentiate:
        names.update(estimate="exp(estimate)", se="se of log")
    return table.set_index("term").rename(columns=names)
