"""What ipwpoint and ipwtm return."""

from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any, ClassVar

import pandas as pd

from calmsm.api.fitted_model import FittedModel
from calmsm.api.results import Results
from calmsm.display.summary import Summary
from calmsm.ipw.plot import ipwplot
from calmsm.messages import listing

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class IPWResults(Results):
    """R's list of results. Its names work as attributes, or in brackets with R's dots.

    Attributes
    ----------
    ipw_weights : pandas.Series
        The weights, on the data's index and order.
    weights_trunc : pandas.Series or None
        The truncated weights, if `trunc` was given.
    selvar : pandas.Series
        1 on the rows that the models were fitted to.
    num_mod, den_mod : FittedModel
        Each has `params`, `predict()` and `summary()`. `num_mod` is None without a numerator.
    call : str
        The call that made them, without its data.
    sample_weights : pandas.Series or None
        The `weights` of the models' fits. As in R, they are not part of `ipw_weights`.

    Examples
    --------
    >>> import calmsm
    >>> data, weights, fit = calmsm.datasets.example()
    >>> first = data[data["visit"] == 1]
    >>> result = calmsm.ipw.ipwpoint("a0", "binomial", denominator="~ x1", data=first)
    >>> result["ipw.weights"] is result.ipw_weights
    True
    """

    ipw_weights: pd.Series
    weights_trunc: pd.Series | None
    selvar: pd.Series
    num_mod: FittedModel | None
    den_mod: FittedModel
    call: str = ""
    sample_weights: pd.Series | None = None

    _refusals: ClassVar = {
        "tidy": "it holds weights. Use den_mod.tidy() for the coefficients of their model, or "
        "pass ipw_weights to fit_msm.",
        "balance": "it keeps no data. Use calmsm.balance_table('a ~ terms', result, data=data).",
    }

    def summary(self) -> Summary:
        """The spread of the weights, and the coefficients of their models."""
        kinds = [each for each in (self.ipw_weights, self.weights_trunc) if each is not None]
        spread = pd.DataFrame([each.agg(["mean", "std", "min", "median", "max"]) for each in kinds])
        tables = {"Weights": spread.rename(columns={"std": "sd"})}
        for name, model in {"Numerator": self.num_mod, "Denominator": self.den_mod}.items():
            if model is not None:
                tables[f"{name} model"] = model.summary().tables["Coefficients"]
        facts = {"Call": self.call, "Rows": f"{len(self.ipw_weights):,}"}
        return Summary("Inverse probability weights", facts, tables, [])

    def plot(self, ax: "Axes | None" = None, **options: Any) -> "Axes":
        """Draw `ipw_weights` with `ipwplot`, whose options it takes."""
        return ipwplot(self.ipw_weights, ax=ax, **options)

    def __getitem__(self, name: str) -> Any:
        names = [field.name for field in fields(self)]
        if (attribute := str(name).replace(".", "_")) not in names:
            choices = listing(each.replace("_", ".") for each in names)
            raise KeyError(f"{name!r} is not valid. Choose from {choices}.")
        return getattr(self, attribute)

    def __repr__(self) -> str:
        weights = self.ipw_weights
        return (
            f"<IPWResults: {len(weights):,} weights, mean {weights.mean():.4g}, "
            f"from {weights.min():.4g} to {weights.max():.4g}>"
        )
