"""Reading the event in Surv(), for Cox models and for curves."""

import re
from typing import NamedTuple

import numpy as np

from calmsm.arrays import Ints
from calmsm.errors import DataError
from calmsm.formula.evaluate import Evaluator, columns_in
from calmsm.formula.syntax import Node
from calmsm.messages import listing
from calmsm.panel.table import Table
from calmsm.panel.values import Factor, Level, as_factor, as_numbers, level_text, sorted_levels

MOST_CAUSES = 20
# A label may start with its code, as in "0: alive".
_NO_EVENT = re.compile(
    r"0|false|n|no|none|(\d\W+)?(no[ _-]?event|event[ _-]?free|alive|living|surviv(ed|or)"
    r"|\W*(right[ _-]?)?cens.*)",
    re.IGNORECASE,
)
# Names often run words together, as OSCNSR and censflag do. But "census" and "licensed" are others.
_AFFIX = r"(is|has|right|os|[pdre]fs|tt[ep]|dss|surv|fl(a?g)?|ind(ic(ator)?)?|stat(us)?|var|yn)"
_CENSORING_WORDS = re.compile(
    rf"(?!un|no|li)[a-z]*(cnsr|censor)[a-z]*|{_AFFIX}?(cens|alive|survived){_AFFIX}?"
)
_NEGATIONS = {"no", "non", "not", "un"}


class Events(NamedTuple):
    """`status` is 0 for no event, and otherwise the place of its cause in `labels`, from 1."""

    status: Ints
    labels: list[str]
    note: str | None = None
    # The user's value for no event, and then for each cause.
    levels: tuple[Level, ...] = (0.0, 1.0)
    # Whether the levels were read by their place, and whether the user chose that order.
    is_by_place: bool = False
    is_order_chosen: bool = False


def says_no_event(level: Level) -> bool:
    """Whether a value reads as no event, as 0, "alive" and "censored" do."""
    return _NO_EVENT.fullmatch(level_text(level).strip()) is not None


def names_censoring(name: object) -> bool:
    """Whether a column's name, such as CNSR or os_censored, says that it marks no event."""
    words = [word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", str(name))]
    return any(map(_CENSORING_WORDS.fullmatch, words)) and _NEGATIONS.isdisjoint(words)


def literal(level: Level) -> str:
    """A value as a formula writes it."""
    if isinstance(level, bool):
        return str(level).upper()
    return repr(level) if isinstance(level, str) else level_text(level)


def operand(node: Node) -> str:
    """An expression as the user typed it, ready to stand beside an operator."""
    typed = node.formula[node.start : node.end] if node.kind == "name" else node.text
    return f"({typed})" if node.kind == "operator" else typed


def without_conversion(node: Node) -> Node:
    """The x of factor(x) or as.numeric(x)."""
    conversions = ("factor", "as.factor", "as.numeric", "as.integer", "as.logical", "I")
    while (node.is_call(*conversions) or node.kind == "group") and len(node.args) == 1:
        node = node.args[0]
    return node


def read_events(node: Node, evaluator: Evaluator, rows: Ints, several: bool) -> Events:
    """A flag; or labels, of which the first is no event. With `several`, causes may compete."""
    column = evaluator.vector(node)
    values = as_numbers(column[rows])
    is_declared = isinstance(column, Factor) and not (column.is_text or column.is_logical)
    if values is not None and not (is_declared and several):
        for none in (0.0, 1.0):
            if ((values == none) | (values == none + 1)).all():
                return _read_flag(node.text, column, (values - none).astype(np.intp), none)
        if not is_declared:
            raise _no_flag(node, as_factor(column[rows]), evaluator.table, rows, several)
    factor = as_factor(column)
    levels = factor.levels if several else factor.used_levels()
    if not 1 < len(levels) <= (MOST_CAUSES if several else 1) + 1:
        raise _no_flag(node, factor.with_levels(levels), evaluator.table, rows, several)
    labels = [level_text(level) for level in levels]
    is_sorted = levels in (sorted_levels(levels), tuple(sorted(levels, key=str)))
    return Events(
        factor[rows].with_levels(levels).codes,
        labels[1:],
        f"In {node.text!r}, the first level, {labels[0]!r}, is read as no event (censoring).",
        levels,
        is_by_place=True,
        is_order_chosen=(factor.ordered or not is_sorted) and levels[0] == factor.levels[0],
    )


def _read_flag(name: str, column: object, status: Ints, none: float) -> Events:
    """0 and 1, in numbers or in words; or, as in R, 1 for censoring and 2 for the event."""
    levels: tuple[Level, ...] = (none, none + 1)
    note = f"In {name!r}, 2 is an event and 1 is censoring, as in R." if none else None
    if isinstance(column, Factor) and (codes := column.codes_of(np.array(levels))).min() >= 0:
        levels = tuple(column.levels[code] for code in codes)
    if isinstance(levels[1], str):
        note = f"In {name!r}, {levels[1]!r} is 1 and {levels[0]!r} is 0."
    return Events(status, [name], note, levels)


def _no_flag(node: Node, factor: Factor, table: Table, rows: Ints, several: bool) -> DataError:
    """The refusal of values that do not say which rows have the event."""
    levels = factor.levels if factor.level_numbers is None else factor.used_levels()
    return DataError(
        f"On {table.describe(rows)}, the event {node.text!r} must be 0 or 1, but has "
        f"{listing(map(literal, levels), quote=False)}. {_recoding(node, levels, table, several)}"
    )


def _recoding(node: Node, levels: tuple[Level, ...], table: Table, several: bool) -> str:
    """How to write the event, given the values that it has."""
    inner = without_conversion(node)
    name = operand(inner)
    if inner.kind == "name" and names_censoring(inner.value) and 0 in levels:
        return (
            f"If it is coded as CDISC's CNSR, with 0 for the event and the other values for "
            f"reasons of censoring, write {name} == 0 in Surv(). If 0 is censoring, name the "
            f"event's value in the same way, as in {name} == {literal(levels[-1])}."
        )
    if len(levels) > MOST_CAUSES + 1:
        column = (columns_in([node], table) or ["status"])[0]
        return (
            f"That is more than {MOST_CAUSES} causes. Check that the event comes last in Surv(), "
            f"after the time. If these are codes, group them, or pick some with {column} %in% "
            "c(...)."
        )
    causes = [literal(level) for level in levels if not says_no_event(level)]
    nones = [literal(level) for level in levels if says_no_event(level)]
    if len(causes) < 2 or (len(causes) == 2 and not nones):
        return (
            f"Name the value that is the event, as in Surv(..., {name} == "
            f"{(causes or nones)[-1]}) if it is that one."
        )
    condition = ""
    if not nones:
        nones = [causes.pop(0)]
        condition = f" This takes {nones[0]} for no event: exchange it if another value is."
    if several:
        order = (
            "" if nones == [literal(levels[0])] else f", levels = c({', '.join(nones + causes)})"
        )
        return (
            f"For competing events write factor({name}{order}), whose first level is no event. "
            f"For any event write {_among(name, causes)}.{condition}"
        )
    return (
        f"Pick one, as in Surv(..., {name} == {causes[0]}), and pass the competing events as "
        f'competing="{_among(name, causes[1:])}". fit_curves takes several kinds of event at '
        f"once.{condition}"
    )


def _among(name: str, values: list[str]) -> str:
    return f"{name} == {values[0]}" if len(values) == 1 else f"{name} %in% c({', '.join(values)})"
