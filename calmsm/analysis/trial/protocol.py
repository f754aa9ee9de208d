"""The arguments of emulate_trial that say what the trial is, checked and parsed."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from calmsm.errors import CalmsmError
from calmsm.formula.scope import Scope, capture
from calmsm.formula.syntax import Node, parse
from calmsm.messages import check_count, choose, is_number, listing
from calmsm.panel.columns import read_level

ADDED_COLUMNS = ("strategy", "trial", "followup")
STRATEGIES = 100
_KINDS = "0 or 1, a list of them by follow-up, or an expression such as 'ever(cd4 < 350)'"


@dataclass(frozen=True, eq=False)
class Expression:
    node: Node
    scope: Scope

    @classmethod
    def read(cls, text: Any, columns: list[Any]) -> "Expression":
        """A column's name stands for the column, however it is spelled."""
        if not isinstance(text, str) or text in columns:
            return cls(Node("name", text, str(text), 0, len(str(text))), {})
        node = parse(text)
        return cls(node, capture(node))


# An expression, or what is required at each follow-up: 0, 1 or NaN.
Strategy = Expression | tuple[float, ...]


@dataclass(frozen=True, eq=False)
class TrialProtocol:
    strategies: dict[Any, Strategy]
    eligible: Expression | None
    trials: str
    grace: int
    followup: int | None
    estimand: str
    model_rows: str

    @property
    def names(self) -> list[Any]:
        return list(self.strategies)


def read_protocol(
    columns: list[Any],
    strategies: Any,
    eligible: Any,
    trials: Any,
    grace: Any,
    followup: Any,
    estimand: Any,
    model_rows: Any,
) -> TrialProtocol:
    """From the arguments of the same names. `columns` are those of the data."""
    if not isinstance(strategies, Mapping) or not strategies:
        raise CalmsmError("strategies must name each strategy, as in {'always': 1, 'never': 0}.")
    if len(strategies) > STRATEGIES:
        raise CalmsmError(f"There are {len(strategies):,} strategies; the limit is {STRATEGIES}.")
    levels = [read_level(name) for name in strategies]
    if None in levels or len(set(levels)) < len(levels) or any(map(pd.isna, strategies)):
        raise CalmsmError(f"Give each strategy a name of its own; got {listing(strategies, 10)}.")
    if choose("trials", trials, ("first", "every")) == "every" and eligible is None:
        raise CalmsmError(
            "trials='every' needs eligible, which says at which visits a trial starts. For every "
            "visit before first treatment, write eligible='lag(ever(art), fill=0) == 0'."
        )
    is_name = pd.api.types.is_scalar(eligible) and not isinstance(eligible, bool)
    if not (eligible is None or isinstance(eligible, str) or (is_name and eligible in columns)):
        raise CalmsmError(
            "eligible must be the name of a column, or an expression in a string such as "
            f"'age >= 18'; got a {type(eligible).__name__}."
        )
    return TrialProtocol(
        {name: _strategy(name, value, columns) for name, value in strategies.items()},
        None if eligible is None else Expression.read(eligible, columns),
        trials,
        check_count("grace", grace, 0),
        None if followup is None else check_count("followup", followup, 1),
        choose("estimand", estimand, ("per-protocol", "intention-to-treat")),
        choose("model_rows", model_rows, ("all", "trial")),
    )


def _strategy(name: Any, value: Any, columns: list[Any]) -> Strategy:
    """From one value of `strategies`."""
    if isinstance(value, str):
        expression = Expression.read(value, columns)
        if expression.node.kind != "constant":
            return expression
        value = [expression.node.value]
    cells = list(value) if isinstance(value, list | tuple | np.ndarray) else [value]
    course = tuple(map(_required, cells))
    if not course or value is None or any(each == -1 for each in course):
        shown = repr(value) if len(repr(value)) < 60 else f"a {type(value).__name__}"
        raise CalmsmError(f"The strategy {name!r} must be {_KINDS}; got {shown}.")
    return course


def _required(cell: Any) -> float:
    """0, 1, or NaN for anything; -1 if the cell is none of these."""
    if pd.api.types.is_scalar(cell) and pd.isna(cell):
        return np.nan
    is_flag = (is_number(cell) or isinstance(cell, bool | np.bool_)) and cell in (0, 1)
    return float(cell) if is_flag else -1
