"""Compiling a formula for curves on its study: the times, the events and the groups."""

import re
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from calmsm.analysis.lost_outcomes import require_outcome
from calmsm.analysis.msm.left_side import (
    Intervals,
    outcome_nodes,
    read_intervals,
    refuse_overlaps,
)
from calmsm.analysis.msm.outcome import without_missing
from calmsm.analysis.study import Study
from calmsm.analysis.ties import as_known
from calmsm.arrays import Floats, Ints
from calmsm.engine.curves import Group, covering
from calmsm.errors import CodingWarning, DataError, FormulaError
from calmsm.formula.evaluate import Evaluator
from calmsm.formula.missing import require_values
from calmsm.formula.syntax import Node
from calmsm.formula.terms import Formula, Predictor, read_formula
from calmsm.messages import listing, warn
from calmsm.panel.table import Table
from calmsm.panel.values import (
    Column,
    Factor,
    Level,
    as_factor,
    as_numbers,
    level_text,
    sorted_levels,
)

MOST_CAUSES = 20
_NO_EVENT = re.compile(r"0|false|no|none|no[ _-]?event|event[ _-]?free|alive|\W*cens.*", re.I)
MOST_GROUPS = 200
_SHOWN_TIMES = 4
_ROLE = "the curves' formula"
_MISSING_OUTCOME = "Correct the values; or, to leave those rows out, pass missing='drop'."


class Events(NamedTuple):
    """`status` is 0 for no event, and otherwise the place of its cause in `labels`, from 1."""

    status: Ints
    labels: list[str]
    note: str | None = None


def without_type(surv: Node) -> Node:
    """Surv() without its `type`, of which "mstate" says that the event is a factor."""
    if "type" not in surv.keywords:
        return surv
    args = list(surv.args)
    keywords = list(surv.keywords)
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
    """A flag, or a factor whose first level is no event."""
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
    """0 and 1; or, as in R, 1 for censoring and 2 for the event."""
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
    """The first level is censoring, and each other one a cause."""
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


@dataclass(frozen=True, eq=False)
class CurveModel:
    """`cluster` numbers each patient's independent unit, and `labels` name the `groups`."""

    formula: Formula
    study: Study
    evaluator: Evaluator
    left_side: list[Node]
    intervals: Intervals
    events: Events
    labels: list[str]
    groups: list[Group]
    cluster: Ints

    @property
    def time_name(self) -> str:
        return self.left_side[-2].text

    @property
    def unit(self) -> str:
        """What standard errors take as independent."""
        return self.study.unit(self.formula.parts[0])

    @cached_property
    def row_cluster(self) -> Ints:
        return self.cluster[self.study.patient]

    @cached_property
    def ends(self) -> list[Floats]:
        """For each group, the times at which one of its intervals ends."""
        return [np.unique(self.intervals.stop[group.rows]) for group in self.groups]

    @cached_property
    def is_lone(self) -> list[bool]:
        """Whether each group lies in one cluster, and so says nothing of its own variance."""
        return [bool(np.ptp(self.row_cluster[group.rows]) == 0) for group in self.groups]

    def as_recorded(self, times: Floats) -> Floats:
        """A time that differs from one in the data only by rounding stands for that one."""
        return as_known(times, np.unique(np.concatenate(self.ends)))

    def round_times(self) -> Floats:
        """A few times for a summary, at which every group is followed."""
        last = min(ends[-1] for ends in self.ends)
        times = np.unique(np.concatenate([ends[ends <= last] for ends in self.ends]))
        if len(times) <= _SHOWN_TIMES:
            return times
        rough = (last - times[0]) / _SHOWN_TIMES
        steps = np.array([1, 2, 5, 10]) * 10 ** np.floor(np.log10(rough))
        step = steps[steps >= rough / 1.5][0]
        multiples = np.arange(np.ceil(times[0] / step), np.floor(last / step + 1e-9) + 1)
        return self.as_recorded(np.minimum(multiples * step, last))

    def at_risk(self, group: int, times: Floats, weighted: bool) -> Floats:
        """Those with start < time <= stop; at time 0, if follow-up opens then, those who start."""
        rows = self.groups[group].rows
        start, stop = (edge[rows] for edge in self.intervals)
        first = times.searchsorted(start, "right")
        past = times.searchsorted(stop, "right")
        if start.min() == 0:
            first[start == 0] = times.searchsorted(0)
        if weighted:
            return covering(self.study.weights[rows], first, past, len(times))
        size = len(times) + 1
        return np.cumsum(np.bincount(first, minlength=size) - np.bincount(past, minlength=size))[
            :-1
        ]


def read_curve_formula(text: str) -> Formula:
    """Its left side must be Surv()."""
    formula = read_formula(text, "fit_curves", ("cluster", "strata"))
    if formula.response is None or not formula.response.is_call("Surv"):
        raise FormulaError(
            "Curves need Surv(time, event) or Surv(start, stop, event) on the left side, as in "
            "'Surv(time, death) ~ arm'."
        )
    return replace(formula, response=without_type(formula.response))


def compile_curves(
    formula: Formula, study: Study, drop: bool = False, id_is_cluster: bool = False
) -> CurveModel:
    """With `id_is_cluster`, the table's id came from cluster(), and may hold several patients."""
    assert formula.response is not None
    predictor = formula.single("A curve")
    evaluator = Evaluator(study.table, formula.scope)
    *times, event = nodes = outcome_nodes(formula.response)
    if drop:
        study = without_missing(study, nodes, formula, "a missing outcome")
    study = study.without(study.weights == 0, "a weight of zero")
    rows = study.rows
    for node in nodes:
        require_outcome(study, evaluator, node, _ROLE, _MISSING_OUTCOME)
    events = read_events(event.text, evaluator.vector(event), study.table, rows)
    start, stop = intervals = read_intervals(times, evaluator, rows)
    codes, labels = _read_groups(predictor, evaluator, rows)
    if study.table.id is not None:
        try:
            refuse_overlaps(intervals, codes, study.table, rows)
        except DataError:
            if not id_is_cluster:
                raise
        else:
            _refuse_repeats(event.text, intervals, events.status, study)
    order = np.argsort(codes.astype(np.int16), kind="stable")
    groups = [
        Group.of(own, start[own], stop[own], events.status[own], len(events.labels))
        for own in np.split(order, np.cumsum(np.bincount(codes))[:-1])
    ]
    cluster = study.clusters(predictor, evaluator)
    evaluator.forget_columns()
    return CurveModel(formula, study, evaluator, nodes, intervals, events, labels, groups, cluster)


def grouping_terms(predictor: Predictor) -> list[Node]:
    """As in R's survfit, strata(x) groups as x does."""
    plain = [node for node in predictor.variables if not node.is_call("strata")]
    inner = [arg for node in predictor.special("strata") for arg in node.args]
    return list({node.key: node for node in [*plain, *inner]}.values())


def _read_groups(predictor: Predictor, evaluator: Evaluator, rows: Ints) -> tuple[Ints, list[str]]:
    """Each row's group, among the combinations of the terms' levels that occur."""
    nodes = grouping_terms(predictor)
    codes = np.zeros(len(rows), np.intp)
    parts: list[list[str]] = [[]]
    for node in nodes:
        require_values(evaluator, node, rows, _ROLE)
        factor = as_factor(evaluator.vector(node)[rows])
        codes = codes * len(factor.levels) + factor.codes
        seen = np.unique(codes)
        if len(seen) > MOST_GROUPS:
            raise DataError(
                f"{listing(each.text for each in nodes)} would make more than {MOST_GROUPS} "
                "curves. The right side lists groups, and adjusts for nothing: put covariates in "
                "the weights' models, or group a number with cut()."
            )
        prefix = f"{node.text}=" if len(nodes) > 1 else ""
        pairs = zip(*np.divmod(seen, len(factor.levels)))
        parts = [[*parts[old], prefix + level_text(factor.levels[new])] for old, new in pairs]
        codes = seen.searchsorted(codes)
    return codes, [", ".join(each) or "all" for each in parts]


def _refuse_repeats(name: str, intervals: Intervals, status: Ints, study: Study) -> None:
    """With patients at risk again after an event, the product is no longer anyone's survival."""
    patient = study.patient
    first_event = np.full(len(study.patient_codes), np.inf)
    np.minimum.at(first_event, patient[status > 0], intervals.stop[status > 0])
    if (later := intervals.start >= first_event[patient]).any():
        raise DataError(
            f"Follow-up goes on after the event {name!r}, on "
            f"{study.table.describe(study.rows[later])}. A curve is of the time to a first "
            "event: keep each patient's rows up to and including it. For repeated events, model "
            "their rate with fit_msm. If 1 stands for no event, recode it instead."
        )
