"""Evaluating a syntax tree on a table. No text is ever run as Python."""

import math
from typing import Any

import numpy as np

from calmsm import limits
from calmsm.errors import CalmsmError
from calmsm.formula import factors, functions, history, splines  # noqa: F401 (they register)
from calmsm.formula.contrasts import CONTRASTS
from calmsm.formula.foreign import call_foreign, read_constant
from calmsm.formula.operators import BINARY, UNARY, check_labels_exist
from calmsm.formula.registry import BUILTINS, Misuse, State, is_column
from calmsm.formula.scope import Scope
from calmsm.formula.syntax import Node
from calmsm.messages import suggestion
from calmsm.panel.table import Table
from calmsm.panel.values import Column, Factor

_CONSTANTS = {"T": True, "F": False, "pi": math.pi}
_ADVICE = {
    **dict.fromkeys(("cumsum", "np.cumsum"), "it would run across patients. Use cum(x)."),
    **dict.fromkeys(("diff", "np.diff"), "it would run across patients. Use I(x - lag(x))."),
    **dict.fromkeys(("shift", "np.roll"), "it would run across patients. Use lag(x)."),
    **dict.fromkeys(("cummax", "np.maximum.accumulate"), "it would run across patients."),
    "np.cumprod": "it would run across patients. Use exp(cum(log(x))).",
    **dict.fromkeys(("rcs", "s", "pspline"), "use the natural cubic spline ns(x, df)."),
    "tt": "on long data, write an interaction with time, such as art:log(stop).",
    "lead": "a term may not look ahead.",
}


class Evaluator:
    """Give `learned`, the `memory` of an earlier evaluator, to mean the same on new data."""

    def __init__(self, table: Table, scope: Scope, learned: dict[str, State] | None = None) -> None:
        self.table = table
        self.scope = scope
        self.is_learning = learned is None
        self.memory = {} if learned is None else learned
        self._columns: dict[str, Column] = {}

    def column(self, node: Node) -> Column:
        """A value for every row of the table."""
        if node.key not in self._columns:
            if node.depth > limits.OPERATIONS_IN_A_TERM:
                raise node.error(
                    f"This term is deeper than the limit of {limits.OPERATIONS_IN_A_TERM} steps."
                )
            if node.kind == "name" and node.value not in self.table.names:
                raise self._unknown_column(node)
            value = self.value(node)
            if not is_column(value) or len(value) != len(self.table):
                raise node.error("A term needs a value for each row, and so a column of the data.")
            if isinstance(value, np.ndarray) and value.shape[1:] == (1,):
                value = value[:, 0]
            self._columns[node.key] = value
        return self._columns[node.key]

    def forget_columns(self) -> None:
        """Free the memory of the terms' values. What was learned stays."""
        self._columns.clear()

    def vector(self, node: Node) -> Column:
        column = self.column(node)
        if not isinstance(column, Factor) and column.ndim > 1:
            raise node.error("Expected one column here, but this has several.")
        return column

    def value(self, node: Node) -> Any:
        if node.kind == "constant":
            return node.value
        args = [self.value(arg) for arg in node.args]
        try:
            with np.errstate(all="ignore"):
                return self._apply(node, args)
        except CalmsmError:
            raise
        except Misuse as error:
            raise node.error(str(error)) from error.__cause__
        except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
            reason = str(error).rpartition("() ")[2]
            raise node.error(f"This cannot be evaluated with these arguments: {reason}.") from error

    def _apply(self, node: Node, args: list[Any]) -> Any:
        if node.kind == "name":
            return self._name(node)
        if node.kind == "group":
            return args[0]
        if node.kind == "call":
            return self._call(node, args)
        if node.value == "~":
            raise Misuse("'~' cannot stand here. To negate, use '!'.")
        if self.is_learning and node.value in ("==", "!=", "%in%"):
            check_labels_exist(*args)
            check_labels_exist(*reversed(args))
        return (BINARY if len(args) == 2 else UNARY)[node.value](*args)

    def _name(self, node: Node) -> Any:
        name = node.value
        state = self.memory.setdefault(node.key, {})
        is_data = state.setdefault("is_data", name in self.table.names)
        if is_data and name in self.table.names:
            return self.table.column(name)
        if not is_data:
            if name in CONTRASTS:
                return BUILTINS[name].function()
            if name in _CONSTANTS and name not in self.scope:
                return _CONSTANTS[name]
            if name in self.scope:
                return read_constant(self.scope[name])
        raise self._unknown_column(node)

    def _unknown_column(self, node: Node) -> Exception:
        hint = suggestion(node.value, self.table.names)
        return node.error(f"There is no column {node.value!r}.{hint}")

    def _call(self, node: Node, values: list[Any]) -> Any:
        name = node.value
        args = [value for value, key in zip(values, node.keywords) if key is None]
        keywords = {key: value for value, key in zip(values, node.keywords) if key is not None}
        state = self.memory.setdefault(node.key, {})
        if name in BUILTINS:
            entry = BUILTINS[name]
            args, keywords = entry.bind(args, keywords)
            context = [state if entry.context == "state" else self.table] if entry.context else []
            return entry.function(*context, *args, **keywords)
        if name in _ADVICE:
            raise Misuse(f"{name}() is not available: {_ADVICE[name]}")
        if callable(self.scope.get(name)):
            return call_foreign(self.scope[name], state, args, keywords)
        raise Misuse(f"There is no function {name!r}.{suggestion(name, BUILTINS)}")


def columns_in(nodes: list[Node], table: Table) -> list[str]:
    """The data's columns that these expressions read."""
    names = (part.value for node in nodes for part in node.walk() if part.kind == "name")
    return [name for name in dict.fromkeys(names) if name in table.names]
