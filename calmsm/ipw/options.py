"""The arguments that R's ipw hands on to glm, multinom, polr, coxph and geeglm."""

from collections.abc import Mapping
from typing import Any

from calmsm.errors import CalmsmError
from calmsm.formula.syntax import parse
from calmsm.messages import check_count, check_flag, choose, is_number, listing, suggestion
from calmsm.models.gee import CORRELATIONS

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
