"""Reading the event of a curve: a flag, or a factor whose first level is no event."""

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from calmsm.analysis.msm.left_side import outcome_nodes
from calmsm.arrays import Ints
from calmsm.errors import CodingWarning, DataError
from calmsm.formula.syntax import Node
from calmsm.messages import listing, warn
from calmsm.panel.table import Table
from calmsm.panel.values import Column, Factor, Level, as_numbers, level_text, sorted_levels

MOST_CAUSES = 20
_NO_EVENT = re.compile(r"0|false|no|none|no[ _-]?event|event[ _-]?free|alive|\W*cens.*", re.I)


class Events(NamedTuple):
    """`status` is 0 for no event, and otherwise the place of its cause in `labels`, from 1."""

    status: Ints
    labels: list[str]
    note: str | None = None


def without_type(surv: Node) -> Node:
    """Surv() without its `type`, of which "mstate" says that the event is a factor."""
    if "type" not in surv.keywords:
        return surv
    args, keywords = list(surv.args), list(surv.keywords)
    kind = args.pop(keywords.index("type"))
    keywords.remove("type")
    *times, event = outcome_nodes(replace(surv, args=tuple(args), keywords=tuple(keywords)))
    plain = "right" if len(times) == 1 else "counting"
    if kind.kind != "constant" or kind.value not in ("mstate", plain):
        raise kind.error(f"With these times, type must be {plain!r} or 'mstate'.")
    if kind.value == "mstate":
        event = Node("call", "as.factor", event.formula, event.start, event.end, (event,), (None,))
    return replace(surv, args=(*times, event), keywords=(None,) * len(args))


def read_events(name: str, column: Column, table: Table, rows: Ints) -> Events:
    values = as_numbers(column[rows])
    is_flag = values is not None and not (
        isinstance(column, Factor) and not column.is_text and not column.is_logical
    )
    if isinstance(column, Factor) and not is_flag:
        events = _read_causes(name, column[rows])
    else:
        events = _read_flag(name, np.asarray(values), table, rows)
    if not events.status.any():
        warn(
            CodingWarning,
            f"{name!r} has no event on any of the {table.describe(rows)}, so every risk is 0. "
            "Check its coding and your filters.",
        )
    return events


def _read_flag(name: str, values: np.ndarray, table: Table, rows: Ints) -> Events:
    if np.isin(values, (0, 1)).all():
        return Events(values.astype(np.intp), [name])
    if np.isin(values, (1, 2)).all():
        note = f"In {name!r}, 2 is read as the event and 1 as censoring, as in R."
        warn(
            CodingWarning,
            f"{note} To confirm that, write {name} == 2. If 1 is the event, write {name} == 1; "
            f"if both are, factor({name}, levels = c(0, 1, 2)).",
        )
        return Events(values.astype(np.intp) - 1, [name], note)
    found = listing(map(level_text, np.unique(values).tolist()), quote=False)
    raise DataError(
        f"The event {name!r} must be 0 or 1, but has {found}: see "
        f"{table.describe(rows[~np.isin(values, (0, 1))])}. For competing events write "
        f"factor({name}), whose first level is no event. For any event write {name} > 0."
    )


def _read_causes(name: str, factor: Factor) -> Events:
    none, *causes = labels = [level_text(level) for level in factor.levels]
    if not 1 <= len(causes) <= MOST_CAUSES:
        raise DataError(
            f"The event {name!r} has the levels {listing(labels)}. It needs a first level for no "
            f"event, and from 1 to {MOST_CAUSES} others. Give them as in factor(status, levels = "
            "c(0, 1)), or use a flag such as status == 1."
        )
    note = f"In {name!r}, the first level, {none!r}, is read as no event (censoring)."
    if _is_doubtful(factor.levels, factor.ordered):
        warn(
            CodingWarning,
            f"{note} The events are {listing(causes)}. Give the order with factor(..., levels = "
            "c(...)), with no event first, even if no row has it; or write a flag with ==.",
        )
    return Events(factor.codes, causes, note)


def _is_doubtful(levels: tuple[Level, ...], is_ordered: bool) -> bool:
    """Whether another level reads as no event, or the first may be first only by sorting."""
    says_none = [bool(_NO_EVENT.fullmatch(level_text(level))) for level in levels]
    if any(says_none):
        return not says_none[0]
    return not is_ordered and levels in (sorted_levels(levels), tuple(sorted(levels, key=str)))
