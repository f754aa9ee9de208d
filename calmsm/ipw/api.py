"""ipwpoint, ipwtm and tstartfun, with R's argument names and meanings."""

from dataclasses import astuple, replace
from typing import Any

import numpy as np
import pandas as pd

from calmsm.analysis.msm.left_side import read_intervals
from calmsm.analysis.responses import after_first_change, read_treatment
from calmsm.analysis.weights.specification import tail_quantiles
from calmsm.diagnostics.assignment import Remedies, warn_of_fixed_course
from calmsm.diagnostics.weight_warnings import warn_of_dominance
from calmsm.errors import CalmsmError, DataError
from calmsm.formula.evaluate import Evaluator
from calmsm.formula.missing import is_unusable, require_values
from calmsm.formula.syntax import Node
from calmsm.formula.terms import Formula, joint_scope, read_formula
from calmsm.formula.usage import refuse_own_response
from calmsm.ipw.densities import Exposure
from calmsm.ipw.results import IPWResults
from calmsm.messages import choose
from calmsm.models.families import FAMILIES
from calmsm.models.gee import CORRELATIONS
from calmsm.panel.frame import as_frame, get_series
from calmsm.panel.table import Table, require_times, sort_rows

_POINT_FAMILIES = ("binomial", "multinomial", "ordinal", "gaussian")
_TYPES = {"survival": ("first", "cens"), "gaussian": ("all",)}
_REMEDIES = Remedies("type='first'", "ipwpoint() on each patient's first row")


def ipwpoint(
    exposure: str,
    family: str,
    link: str | None = None,
    numerator: str | None = None,
    denominator: str | None = None,
    data: Any = None,
    trunc: float | None = None,
) -> IPWResults:
    """Inverse probability weights for an exposure at one time, as R's ``ipwpoint``.

    Parameters
    ----------
    exposure : str
        The exposure's column.
    family : {"binomial", "multinomial", "ordinal", "gaussian"}
    link : {"logit", "probit", "cloglog", "cauchit", "log"}, default "logit"
        For ``"binomial"``, and all but ``"log"`` for ``"ordinal"``.
    numerator, denominator : str
        One-sided formulas. Without a numerator the weights are not stabilised; a gaussian
        exposure needs one.
    data : pandas.DataFrame or polars.DataFrame
    trunc : float, optional
        Also give the weights clipped at the quantiles ``trunc`` and ``1 - trunc``.

    Returns
    -------
    IPWResults

    Examples
    --------
    >>> import calmsm
    >>> data, weights, fit = calmsm.datasets.example()
    >>> first = data[data["visit"] == 1]
    >>> calmsm.ipw.ipwpoint("a0", "binomial", "logit", "~ 1", "~ x1 + x2", first)
    <IPWResults: ... weights, mean ...>
    """
    choose("family", family, _POINT_FAMILIES)
    formulas = _formulas(family, numerator, denominator)
    model = _exposure(sort_rows(as_frame(data)), formulas, exposure, family, link, "all")
    return _weights(model, formulas, trunc)


def ipwtm(
    exposure: str,
    family: str,
    link: str | None = None,
    numerator: str | None = None,
    denominator: str | None = None,
    id: str | None = None,
    tstart: str | None = None,
    timevar: str | None = None,
    type: str | None = None,
    data: Any = None,
    corstr: str = "ar1",
    trunc: float | None = None,
) -> IPWResults:
    """Time-varying inverse probability weights, as R's ``ipwtm``.

    Parameters
    ----------
    exposure : str
        The column of the exposure, or of the censoring flag.
    family : {"binomial", "survival", "multinomial", "ordinal", "gaussian"}
    link, numerator, denominator, data, trunc
        As in `ipwpoint`. Formulas may use history functions.
    id, timevar : str
        The patient and time columns.
    tstart : str, optional
        The start of each row's interval. As in R, only ``"survival"`` reads it.
    type : {"all", "first", "cens"}
        Model every row; or the rows up to the first change from the lowest level; or those
        same rows, each with its chance of *not* changing, the flagged row too.
    corstr : {"ar1", "independence", "exchangeable", "unstructured"}
        The working correlation. As in R, only ``"gaussian"`` reads it.

    Returns
    -------
    IPWResults

    Examples
    --------
    >>> import calmsm
    >>> data, weights, fit = calmsm.datasets.example()
    >>> cohort = calmsm.datasets.simulate_hiv(300, seed=1)
    >>> calmsm.ipw.ipwtm(
    ...     exposure="art", family="binomial", link="logit", numerator="~ 1",
    ...     denominator="~ sqrt(cd4)", id="id", timevar="visit", type="first", data=cohort,
    ... )
    <IPWResults: ... weights, mean ...>
    """
    choose("family", family, (*_POINT_FAMILIES, "survival"))
    kind = choose("type", type, _TYPES.get(family, ("all", "first", "cens")))
    choose("corstr", corstr, CORRELATIONS)
    formulas = _formulas(family, numerator, denominator)
    table = _long_table(id, timevar, data)
    model = _exposure(table, formulas, exposure, family, link, kind)
    if family == "gaussian":
        model = replace(model, corstr=corstr)
    if family == "survival":
        if tstart is None:
            raise CalmsmError("family='survival' needs tstart; tstartfun() makes that column.")
        times = [_column(table, tstart, "tstart"), _column(table, timevar, "timevar")]
        model = replace(model, intervals=read_intervals(times, model.evaluator, model.rows))
    return _weights(model, formulas, trunc)


def tstartfun(id: str, timevar: str, data: Any) -> pd.Series:
    """Each row's start time: the patient's previous time, and -1 on their first row.

    Parameters
    ----------
    id, timevar : str
        The patient and time columns.
    data : pandas.DataFrame or polars.DataFrame

    Returns
    -------
    pandas.Series
        On the data's index and order.

    Examples
    --------
    >>> import calmsm, pandas as pd
    >>> rows = pd.DataFrame({"id": [1, 1, 2], "day": [30, 0, 0]})
    >>> calmsm.ipw.tstartfun("id", "day", rows).tolist()
    [0.0, -1.0, -1.0]
    """
    table = _long_table(id, timevar, data)
    if (early := table.times <= -1).any():
        raise DataError(
            f"Column {timevar!r} is -1 or less on {table.describe(early)}, which is not after the "
            "start of -1 that first rows get. Count time from 0."
        )
    starts = np.where(table.is_first, -1.0, np.roll(table.times, 1))
    return table.to_series(starts, slice(None), "tstart")


def _long_table(id: Any, timevar: Any, data: Any) -> Table:
    if id is None or timevar is None:
        raise CalmsmError("Give id and timevar: the names of the patient and time columns.")
    frame = as_frame(data)
    get_series(frame, timevar, "timevar")
    table = sort_rows(frame, id, timevar)
    require_times(table)
    return table


def _column(table: Table, name: Any, argument: str) -> Node:
    table.column(name, argument)
    return Node("name", name, str(name), 0, len(str(name)))


def _formulas(family: str, numerator: Any, denominator: Any) -> dict[str, Formula]:
    if family == "gaussian" and numerator is None:
        raise CalmsmError("family='gaussian' needs a numerator, such as '~ 1'.")
    texts = {"denominator": denominator, **({} if numerator is None else {"numerator": numerator})}
    formulas = {role: read_formula(text, role) for role, text in texts.items()}
    for role, formula in formulas.items():
        if formula.response is not None:
            raise formula.response.error(f"{role} has no left side here: exposure gives it.")
    return formulas


def _exposure(
    table: Table, formulas: dict[str, Formula], name: Any, family: str, link: Any, kind: str
) -> Exposure:
    own = FAMILIES["binomial" if family == "survival" else family]
    if family == "survival" and link is not None:
        raise CalmsmError("family='survival' takes no link.")
    link = choose("link", own.links[0] if link is None else link, own.links)
    evaluator = Evaluator(table, joint_scope(formulas.values()))
    node, rows = _column(table, name, "exposure"), np.arange(len(table))
    column = evaluator.vector(node)
    if kind != "all":
        known = rows[~is_unusable(column)]
        response = read_treatment(name, column, table, known, own)
        rows = rows[~after_first_change(response, table, known)[0]]
    require_values(evaluator, node, rows, "the exposure model")
    response = read_treatment(name, column, table, rows, own)
    terms = [term for formula in formulas.values() for term in formula.variables]
    refuse_own_response(node, terms, evaluator, np.flatnonzero(table.is_first), rows)
    return Exposure(evaluator, rows, response, family, link, staying=kind == "cens")


def _weights(exposure: Exposure, formulas: dict[str, Formula], trunc: Any) -> IPWResults:
    table, everything = exposure.evaluator.table, np.arange(len(exposure.evaluator.table))
    quantiles, logs, models = tail_quantiles("trunc", trunc), np.zeros(len(table)), {}
    for role, formula in formulas.items():
        density, models[role] = exposure.log_density(formula, role)
        logs[exposure.rows] += density if role == "numerator" else -density
        if role == "denominator" and len(exposure.rows) == len(table) and not exposure.staying:
            name, values, levels = astuple(exposure.response)[:3]
            warn_of_fixed_course(name, levels, values, table.patient, density, _REMEDIES)
    values = np.exp(table.running_sum(logs))
    weights, clipped = table.to_series(values, everything, "ipw.weights"), None
    if quantiles is not None:
        clipped = weights.clip(*np.quantile(values, quantiles)).rename("weights.trunc")
    final = weights if clipped is None else clipped
    warn_of_dominance(table, everything, final.to_numpy()[table.source])
    selvar = table.to_series(np.ones(len(exposure.rows)), exposure.rows, "selvar").notna()
    return IPWResults(
        weights, clipped, selvar.astype(int), models.get("numerator"), models["denominator"]
    )
