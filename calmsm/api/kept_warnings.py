"""Results remember the warnings that they raised, so that a report can list them."""

from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar, cast

from calmsm.errors import CalmsmWarning
from calmsm.limits import within_memory
from calmsm.messages import keeping_warnings

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def warnings_of(result: Any) -> tuple[CalmsmWarning, ...]:
    """The warnings raised in making a result; none for any other object."""
    is_ours = type(result).__module__.startswith("calmsm.")
    return getattr(result, "_warnings", ()) if is_ours else ()


def keeps_warnings(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """The result also takes over the warnings of the results that it was made from."""

    # Its frame belongs to calmsm, so formulas and warnings still find the user's line.
    @wraps(function)
    def keeping(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with keeping_warnings() as heard, within_memory():
            result = function(*args, **kwargs)
        earlier = [each for given in (*args, *kwargs.values()) for each in warnings_of(given)]
        cast(Any, result)._warnings = (*earlier, *heard)
        return result

    return keeping
