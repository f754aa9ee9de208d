"""Signs that an event which the MSM does not model also ends follow-up."""

from calmsm.analysis.msm.course import OutcomeCourse
from calmsm.analysis.msm.outcome import Outcome, is_last_fitted
from calmsm.analysis.study import Study
from calmsm.arrays import Bools
from calmsm.formula.evaluate import columns_in
from calmsm.formula.syntax import Node
from calmsm.messages import listing
from calmsm.panel.values import as_factor, level_text

_MOST_STATUSES = 12


def other_causes(outcome: Outcome, course: OutcomeCourse) -> str | None:
    """A sentence on the rows where something else, not modelled as dropout, ended follow-up."""
    study, rest = outcome.study, ~course.event
    if outcome.competing is not None:
        rest &= outcome.competing.response.values == 0
    for name, happens in study.terminal_events.items():
        if (died := happens & rest).any():
            return (
                f"The weights' event {name!r} ends follow-up without "
                f"{outcome.response.name!r} on {study.table.describe(study.rows[died])}."
            )
    rest &= ~study.drops_out
    return other_statuses(study, outcome.left_side[-1], rest, is_last_fitted(outcome))


def other_statuses(study: Study, node: Node, rest: Bools, is_last: Bools) -> str | None:
    """`status == 1` lumps the other causes that `status` holds with the censored."""
    names = columns_in([node], study.table)
    if len(names) != 1 or node.kind == "name":
        return None
    status = as_factor(study.table.column(names[0])[study.rows])
    levels, ongoing = status[rest].used_levels(), status[rest & ~is_last].used_levels()
    # A measurement that was cut at a threshold is no status.
    is_picked = any(part.is_operator("==", "!=", "%in%") for part in node.walk())
    if not is_picked or len(ongoing) > 1 or not 2 <= len(levels) <= _MOST_STATUSES:
        return None
    return (
        f"Besides the event, column {names[0]!r} has the values "
        f"{listing(map(level_text, levels), quote=False)}, which all count as no event, though "
        "one may be another cause that ends follow-up."
    )
