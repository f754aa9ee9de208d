"""Rubin's rules over imputed data sets, as in R's mitools."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from calmsm.analysis.msm.outcome import Outcome
from calmsm.analysis.study import Study
from calmsm.arrays import Floats
from calmsm.errors import CalmsmError, FormulaWarning
from calmsm.inference.intervals import critical_value
from calmsm.inference.scales import Scale
from calmsm.messages import listing, warn

# The t distribution's functions do not take infinite degrees of freedom in every SciPy.
_NORMAL = 1e15


class Pooled(NamedTuple):
    estimate: Floats
    variance: Floats
    df: Floats
    missing_information: Floats

    @property
    def finite_df(self) -> Floats:
        return np.minimum(self.df, _NORMAL)

    def margins(self, alpha: float) -> Floats:
        return np.array([[-1], [1]]) * critical_value(alpha, self.finite_df) * self.variance**0.5


@np.errstate(divide="ignore", invalid="ignore")
def rubins_rules(estimates: Floats, variances: Floats, df_complete: float) -> Pooled:
    """From a row for each data set."""
    count, within = len(estimates), variances.mean(axis=0)
    between = (estimates - estimates[0]).var(axis=0, ddof=1)
    added = (1 + 1 / count) * between
    share = np.where(added == 0, 0, added / (within + added))
    df = (count - 1) / share**2
    if np.isfinite(df_complete):
        seen = np.where(added == 0, 1, within / (within + between))
        df = 1 / (1 / df + (df_complete + 3) / ((df_complete + 1) * df_complete * seen))
    missing = share + (1 - share) * 2 / (df + 3)
    return Pooled(estimates.mean(axis=0), within + added, df, missing)


def describe_errors(count: int, kind: str) -> str:
    return (
        f"Rubin's rules over {count:,} data sets, with t intervals; {kind} standard errors within "
        "each"
    )


def require_match(what: str, values: list[Any], remedy: str = "") -> None:
    for number, value in enumerate(values):
        if value != values[0]:
            raise CalmsmError(
                f"The fits differ in their {what}: the first has {values[0]!r}, but fit "
                f"{number + 1} has {value!r}. {remedy or 'Run one analysis on each data set.'}"
            )


def check_models(outcomes: list[Outcome]) -> None:
    """Refuse MSMs that differ, and warn of terms whose meaning depends on the imputed values."""
    if len({tuple(node.key for node in each.left_side) for each in outcomes}) > 1:
        require_match("outcome", [", ".join(n.text for n in each.left_side) for each in outcomes])
    require_match("formula", ["".join(each.predictor.text.split()) for each in outcomes])
    require_match("family and link", [f"{each.family} ({each.link})" for each in outcomes])
    require_match("coding of the outcome", [each.response.note for each in outcomes])
    require_match("weights", [kind_of_weights(each.study) for each in outcomes])
    first = outcomes[0].evaluator.memory
    moving = {
        node.text: None
        for variable in outcomes[0].predictor.variables
        for node in variable.walk()
        for other in outcomes[1:]
        if not _is_same(first.get(node.key), other.evaluator.memory.get(node.key))
    }
    if moving:
        warn(
            FormulaWarning,
            f"{listing(moving)} takes its knots, scale or levels from each data set, so its "
            "coefficients mean something else in each. Fix them in the formula, as with knots= and "
            "Boundary.knots=, or read predict_regimes(), which does not depend on them.",
        )


def kind_of_weights(study: Study) -> str:
    """Each data set may have its own column of weights, and its own automatic penalty."""
    description = re.sub(r" with penalty [^,]*", "", study.description)
    return "a vector" if description.startswith(("column", "given")) else description


def _is_same(one: Any, other: Any) -> bool:
    try:
        np.testing.assert_equal(one, other)
    except AssertionError:
        return False
    return True


def pool_regimes(
    tables: list[pd.DataFrame], is_binomial: bool, df_complete: float, alpha: float
) -> pd.DataFrame:
    first, keys = tables[0], ["regime", "time"]
    if not all(table[keys].equals(first[keys]) for table in tables):
        raise CalmsmError("The fits' curves have different times. Pass times= to read them alike.")
    require_match("quantity", [table.attrs["quantity"] for table in tables], "Pass quantity=.")
    is_probability = is_binomial or first.attrs["quantity"] != "mean"
    scale = Scale("logit", "risk") if is_probability else Scale("plain")
    return pool_tables(tables, "estimate", scale, df_complete, alpha)


@np.errstate(all="ignore")
def pool_tables(
    tables: list[pd.DataFrame], column: str, scale: Scale, df_complete: float, alpha: float
) -> pd.DataFrame:
    """Tables with the same rows. `scale` is for the limits of anything but a contrast.

    Ratios are pooled as logs. All else is pooled as it is, so that differences add up.
    """
    first, contrast = tables[0], tables[0].attrs.get("contrast")
    estimates, errors = (np.array([table[name] for table in tables]) for name in (column, "se"))
    pooled = rubins_rules(estimates, errors**2, df_complete)
    scale = scale if contrast is None else Scale("plain")
    limits = scale.limits(pooled.estimate, pooled.margins(alpha))
    values = np.array([pooled.estimate, pooled.variance**0.5, *limits])
    if contrast == "ratio":
        logs = rubins_rules(np.log(estimates), (errors / estimates) ** 2, df_complete)
        factors = [np.ones(len(first)), logs.variance**0.5, *np.exp(logs.margins(alpha))]
        values = np.where((estimates > 0).all(axis=0), np.exp(logs.estimate) * factors, values)
        scale = Scale("log")
    values[2:, np.isnan([table["lower"] for table in tables]).any(axis=0)] = np.nan
    table = first.assign(**dict(zip((column, "se", "lower", "upper"), values)))
    table.attrs = {**first.attrs, "intervals": f"t intervals, {scale.describe()}"}
    return table
