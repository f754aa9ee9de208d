"""How a script from R names a column, and the options that it hands on to the models' fits."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from calmsm.errors import CalmsmError, DataError, FormulaError
from calmsm.formula.scope import agree, capture
from calmsm.formula.syntax import parse
from calmsm.messages import check_count, check_flag, choose, is_number, listing, suggestion
from calmsm.models.gee import CORRELATIONS
from calmsm.panel.frame import Frame, column_names, get_series
from calmsm.panel.table import sort_rows

# R's own defaults are no looser than these, so a looser one asks for an unfinished fit.
_FEWEST_ITERATIONS = 20
_LOOSEST_TOLERANCE = 1e-4
_ITERATIONS = ("maxit", "iter_max")
_TOLERANCES = ("epsilon", "eps", "reltol", "abstol")
_OTHERS = ("trace", "control", "MaxNWts", "Hess", "model", "na_action")
_CONTROLS = ("list", "glm.control", "coxph.control", "geese.control")
_SWITCHES = {"T": True, "F": False}
_INSTEAD = {
    "subset": "Select the rows of data first.",
    "offset": "A weight model takes no offset; add the column as a term.",
    "start": "Every fit finds its own start; leave it out.",
    "init": "Every fit finds its own start; leave it out.",
    "contrasts": "Write C(x, contr.sum) in the formula. The weights are the same under any coding.",
    "decay": "The models are not penalised.",
    "trim": "Its name is now trunc.",
}


def column_name(given: Any, frame: Frame, argument: str) -> Any:
    """From "art", "d$art" or d["art"]. The last two must hold the data's own values."""
    names = column_names(frame)
    if isinstance(given, pd.Series):
        if given.name not in names or not agree(given, get_series(frame, given.name)):
            raise DataError(
                f"{argument} is a Series named {given.name!r}, but the data have no such column "
                "with those values. Add it to the data, and pass its name."
            )
        return given.name
    if not isinstance(given, str) or given in names:
        return given
    try:
        node = parse(given)
    except FormulaError:
        return given
    if node.kind != "name":
        return given
    if node.owner is not None:
        (column,) = capture(node).values()
        column.check(sort_rows(frame))
    return node.value


def read_fitting_options(options: Mapping[str, Any]) -> bool:
    """Whether to trace. Every fit converges or raises: refuse what asks for anything else."""
    trace = False
    for given, value in options.items():
        name = str(given).replace(".", "_")
        if name == "control":
            trace |= read_fitting_options(_control(value))
        elif name == "trace":
            trace |= check_flag(name, value)
        elif name not in (known := (*_ITERATIONS, *_TOLERANCES, *_OTHERS)):
            advice = _INSTEAD.get(name) or (
                f"Of R's fitting options, these are: {listing(('weights', *known), 20, False)}."
                + suggestion(name, ("numerator", "denominator", "trunc", "weights", *known))
            )
            raise CalmsmError(f"The argument {given!r} is not supported. {advice}")
        elif reason := _objection(name, value):
            raise CalmsmError(f"{given}={value!r} cannot be honoured: {reason}.")
    return trace


def _control(value: Any) -> Mapping[str, Any]:
    """A dict, or R's own call in quotes."""
    if isinstance(value, Mapping | None):
        return value or {}
    if isinstance(value, str) and (call := parse(value)).is_call(*_CONTROLS):
        settings = {
            name: _SWITCHES.get(arg.value) if arg.kind == "name" else arg.value
            for name, arg in zip(call.keywords, call.args)
            if name and (arg.kind == "constant" or arg.value in _SWITCHES)
        }
        if len(settings) == len(call.args):
            return settings
    raise CalmsmError(
        f"control must be a dict, such as {{'maxit': 100}}, or R's named constants in quotes, such "
        f"as 'list(maxit = 100)'; got {value!r}."
    )


def _objection(name: str, value: Any) -> str | None:
    """Why a fitting option cannot be honoured; None if it is."""
    finished = "every model is fitted to convergence. Leave it out, or give"
    if name in _ITERATIONS and check_count(name, value, 0) < _FEWEST_ITERATIONS:
        return f"{finished} {_FEWEST_ITERATIONS} or more"
    if name in _TOLERANCES and not (is_number(value) and 0 <= value <= _LOOSEST_TOLERANCE):
        return f"{finished} {_LOOSEST_TOLERANCE:g} or less"
    if name in ("Hess", "model") and not check_flag(name, value):
        return "a fitted model always keeps its standard errors and its rows. Leave it out"
    if name == "na_action" and value not in ("na.fail", "fail"):
        return "missing values are an error, as with 'na.fail'. Remove or impute them first"
    if name == "MaxNWts":
        # It only lifts a cap on multinom's size that does not exist here.
        check_count(name, value, 1)
    return None


def read_corstr(corstr: Any) -> str:
    """In any letter case, and shortened as R allows: "AR1", "exch"."""
    text = corstr.lower() if isinstance(corstr, str) else ""
    matches = [name for name in CORRELATIONS if text and name.startswith(text)]
    return matches[0] if matches else choose("corstr", corstr, CORRELATIONS)
