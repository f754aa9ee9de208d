"""Private copies of the caller's values and functions, which later changes cannot reach."""

import copy
import sys
from collections.abc import Callable
from functools import partial
from types import CellType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import pandas as pd

_VECTORS = (np.ndarray, pd.Series, pd.Index, pd.api.extensions.ExtensionArray)
_DEEPEST = 8


def snapshot(value: Any, depth: int = 0) -> Any:
    """A copy of a vector or a container. Other objects wait for `frozen`, as most go unused."""
    if isinstance(value, str | int | float) or depth > _DEEPEST:
        return value
    if isinstance(value, _VECTORS):
        return copy.deepcopy(value)
    if type(value) in (list, tuple):
        return type(value)(snapshot(cell, depth + 1) for cell in value)
    if type(value) is dict:
        return {key: snapshot(cell, depth + 1) for key, cell in value.items()}
    return copy.copy(value) if isinstance(value, list | dict | set) else value


def frozen(value: Any, seen: dict[int, Any] | None = None) -> Any:
    """A copy of any object; of the caller's function, one with copies of what it reads."""
    seen = {} if seen is None else seen
    if id(value) in seen or isinstance(value, ModuleType | type):
        return seen.get(id(value), value)
    if isinstance(value, FunctionType):
        return value if _is_installed(value) else _frozen_function(value, seen)
    if isinstance(value, MethodType):
        return MethodType(frozen(value.__func__, seen), frozen(value.__self__, seen))
    if isinstance(value, partial):
        return partial(frozen(value.func, seen), *frozen(value.args), **frozen(value.keywords))
    try:
        return copy.deepcopy(value)
    except Exception:
        # An open file or a lock has no copy. The fitted rows are still checked at each call.
        return value


def _is_installed(function: FunctionType) -> bool:
    place = function.__code__.co_filename
    package = str(function.__module__).partition(".")[0]
    return (
        "site-packages" in place or "dist-packages" in place or package in sys.stdlib_module_names
    )


def _names(code: CodeType) -> set[str]:
    inner = (_names(constant) for constant in code.co_consts if isinstance(constant, CodeType))
    return set(code.co_names).union(*inner)


def _frozen_function(function: FunctionType, seen: dict[int, Any]) -> FunctionType:
    space: dict[str, Any] = {"__name__": function.__module__}
    cells = tuple(CellType() for _ in function.__closure__ or ())
    twin = seen[id(function)] = FunctionType(function.__code__, space, closure=cells)
    for name in (_names(function.__code__) | {"__package__"}) & function.__globals__.keys():
        space[name] = frozen(function.__globals__[name], seen)
    for cell, original in zip(cells, function.__closure__ or ()):
        # An empty cell equals only another empty one.
        if original != CellType():
            cell.cell_contents = frozen(original.cell_contents, seen)
    twin.__defaults__ = frozen(function.__defaults__)
    twin.__kwdefaults__ = frozen(function.__kwdefaults__)
    twin.__dict__.update(function.__dict__)
    return twin


class FrozenCall:
    """A function as it stood. Pickles hold the original, as they find a function by its name."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.original, self.function = function, frozen(function)

    def __reduce__(self) -> tuple[Any, ...]:
        return FrozenCall, (self.original,)
