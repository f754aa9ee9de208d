"""From an exposure's column to its modelled rows, and from their densities to the weights."""

from typing import Any

import numpy as np

from calmsm.analysis.given_weights import study_of_rows
from calmsm.analysis.responses import after_first_change, read_treatment
from calmsm.analysis.weights.specification import tail_quantiles
from calmsm.arrays import Floats
from calmsm.checks.catalogue import run_checks
from calmsm.errors import DataError, PortingWarning, UnusedArgumentWarning
from calmsm.formula.evaluate import Evaluator
from calmsm.formula.missing import is_unusable, require_values
from calmsm.formula.syntax import Node
from calmsm.formula.terms import Formula, joint_scope
from calmsm.formula.usage import refuse_own_response
from calmsm.ipw.checks import warn_if_censoring, warn_of_later_rows
from calmsm.ipw.densities import Exposure
from calmsm.ipw.names import column_name
from calmsm.ipw.results import IPWResults
from calmsm.messages import choose, warn
from calmsm.models.families import FAMILIES
from calmsm.panel.table import Table

_FIXED_LINKS = {"survival": None, "multinomial": "logit", "gaussian": "identity"}


def column_node(table: Table, name: Any, argument: str) -> Node:
    table.column(name, argument)
    return Node("name", name, str(name), 0, len(str(name)))


def read_exposure(
    table: Table,
    formulas: dict[str, Formula],
    name: Any,
    family: str,
    link: Any,
    kind: str,
    weights: Any,
) -> Exposure:
    own = FAMILIES["binomial" if family == "survival" else family]
    if family in _FIXED_LINKS and link not in (None, _FIXED_LINKS[family]):
        warn(
            UnusedArgumentWarning,
            f"link={link!r} has no effect on the model of {name!r} with family={family!r}, here "
            "or in R. Leave it out.",
        )
        link = None
    link = choose("link", own.links[0] if link is None else link, own.links)
    if (family, link) == ("ordinal", "cauchit"):
        warn(
            PortingWarning,
            f"R's weights for {name!r} differ from these, often by 1% or more: its polr cuts the "
            "Cauchy tails off at -100 and 100, and so misses the maximum of the likelihood. Keep "
            "these weights, or use another link to match R.",
        )
    evaluator = Evaluator(table, joint_scope(formulas.values()))
    node, rows = column_node(table, name, "exposure"), np.arange(len(table))
    column = evaluator.vector(node)
    if kind != "all":
        known = rows[~is_unusable(column)]
        response = read_treatment(name, column, table, known, own)
        after, returns = after_first_change(response, table, known)
        warn_of_later_rows(kind, response, table, after, returns)
        rows = rows[~after]
    require_values(evaluator, node, rows, "the exposure model")
    response = read_treatment(name, column, table, rows, own)
    terms = [term for formula in formulas.values() for term in formula.variables]
    refuse_own_response(node, terms, evaluator, np.flatnonzero(table.is_first), rows)
    warn_if_censoring(kind, response, table, rows)
    allows_zero = family not in ("survival", "gaussian")
    survey = None if weights is None else _read_weights(table, weights, allows_zero)
    return Exposure(evaluator, rows, response, family, link, survey, staying=kind == "cens")


def _read_weights(table: Table, weights: Any, allows_zero: bool) -> Floats:
    if isinstance(weights, str):
        weights = column_name(weights, table.frame, "weights")
    values = table.vector(weights, "weights")
    usable = np.isfinite(values) & ((values >= 0) if allows_zero and values.any() else (values > 0))
    if not usable.all():
        name = f"Column {weights!r}" if isinstance(weights, str) else "weights"
        raise DataError(
            f"{name} must be positive numbers, but is not on {table.describe(~usable)}. "
            "Correct the values, or remove those patients."
        )
    return values


def weigh(
    exposure: Exposure, formulas: dict[str, Formula], trunc: Any, call: str, trace: bool
) -> IPWResults:
    table, everything = exposure.evaluator.table, np.arange(len(exposure.evaluator.table))
    quantiles, logs, models = tail_quantiles("trunc", trunc), np.zeros(len(table)), {}
    for role, formula in formulas.items():
        density, models[role] = exposure.log_density(formula, role)
        if trace:
            print(models[role].summary())
        logs[exposure.rows] += density if role == "numerator" else -density
    with np.errstate(over="ignore"):
        values = np.exp(table.running_sum(logs))
    if not (is_finite := np.isfinite(values)).all():
        raise DataError(
            f"The weights are too large for floating point on {table.describe(~is_finite)}. Give "
            "a numerator to stabilise them, use fewer visits, and check that id names the patient."
        )
    weights, clipped = table.to_series(values, everything, "ipw.weights"), None
    if quantiles is not None:
        clipped = weights.clip(*np.quantile(values, quantiles)).rename("weights.trunc")
    final, survey = (weights if clipped is None else clipped).to_numpy()[table.source], None
    if exposure.survey is not None:
        final = final * exposure.survey
        survey = table.to_series(exposure.survey, everything, "sample_weights")
    run_checks(study_of_rows(table, final, call))
    selvar = table.to_series(np.ones(len(exposure.rows)), exposure.rows, "selvar").notna()
    top, bottom = models.get("numerator"), models["denominator"]
    return IPWResults(weights, clipped, selvar.astype(int), top, bottom, call, survey)
