"""What a plot of survival curves shows: its lines, and the numbers at risk."""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from calmsm.analysis.curves.compiler import CurveModel, grouping_terms
from calmsm.analysis.curves.contrasts import place_of
from calmsm.analysis.curves.fitting import EstimatedCurves
from calmsm.analysis.curves.times import as_recorded
from calmsm.analysis.curves.times import at_risk as count_at_risk
from calmsm.arrays import Floats
from calmsm.display import curve_plots
from calmsm.errors import CalmsmError
from calmsm.messages import check_flag, listing
from calmsm.reporting.term_labels import renamed

if TYPE_CHECKING:
    from matplotlib.axes import Axes

AtRisk = Literal["unweighted", "weighted"] | bool | None


def read_at_risk(at_risk: Any) -> str | None:
    """ "unweighted" or "weighted"; or None if the numbers at risk are to be left out."""
    if isinstance(at_risk, str) and at_risk in ("unweighted", "weighted"):
        return at_risk
    if at_risk is None or (np.isscalar(at_risk) and at_risk in (True, False)):
        return "unweighted" if at_risk else None
    raise CalmsmError(
        f"at_risk={at_risk!r} is not valid. Choose from 'unweighted', 'weighted', True, "
        "False, None."
    )


def add_numbers_at_risk(
    ax: "Axes", counted: str, groups: list[str], count: Callable[[Floats, bool], Any]
) -> None:
    """`count(times, weighted)` is by data set, group and time. The data sets' mean is shown."""
    weighted = counted == "weighted"
    heading = "Weight at risk" if weighted else "Number at risk"
    curve_plots.numbers_at_risk(
        ax, heading, lambda times: dict(zip(groups, np.mean(count(times, weighted), axis=0)))
    )


def curve_lines(
    fitted: EstimatedCurves, quantity: str, event: Any, alpha: float
) -> tuple[dict[Any, pd.DataFrame], str]:
    """The time, estimate, lower and upper of each group and event; and what they estimate."""
    labels = fitted.model.events.labels
    if event is not None:
        if quantity == "survival":
            raise CalmsmError("Survival is from every event. Leave out event, or plot the risk.")
        if (place := place_of(event, labels)) is None:
            raise CalmsmError(f"event={event!r} is not valid. Choose from {listing(labels, 20)}.")
        labels = [labels[place]]
    fitted = replace(fitted, replicates=fitted.replicates and fitted.replicates.in_detail())
    if quantity == "survival":
        table = fitted.of_any_event().risks(None, False, alpha)
        table = table.assign(
            risk=table["survival"], lower=1 - table["upper"], upper=1 - table["lower"]
        )
        what = "Survival" if len(labels) == 1 else "Survival free of any event"
    else:
        table = fitted.risks(None, False, alpha)
        table = table[table["event"].isin(labels)]
        is_named = len(labels) == 1 and not labels[0].isdigit()
        what = "Risk" if len(labels) > 1 else f"Risk of {'' if is_named else 'event '}{labels[0]}"
    table = table.rename(columns={"risk": "estimate"})
    return dict(list(table.groupby(["group", "event"], observed=True))), what


def draw_curves(
    lines: dict[Any, pd.DataFrame],
    what: str,
    models: list[CurveModel],
    ax: "Axes | None",
    at_risk: AtRisk,
    bands: bool,
    labels: Any,
) -> "Axes":
    """Draw the result of `curve_lines`. `models` has one for each data set."""
    counted = read_at_risk(at_risk)
    groups = models[0].labels
    words = dict(zip(groups, renamed(groups, labels)))
    has_events = len({event for _, event in lines}) > 1
    named = {}
    for (group, event), line in lines.items():
        parts = [words[group]] if len(groups) > 1 else []
        if has_events:
            parts.append(f"event {event}")
        named[": ".join(parts)] = line
    terms = grouping_terms(models[0].formula.parts[0])
    title = terms[0].text if len(terms) == 1 else ""
    bands = check_flag("bands", bands)
    ax = curve_plots.step_curves(named, models[0].time_name, what, title, bands, ax)

    def count(times: Floats, weighted: bool) -> list[list[Floats]]:
        return [_counts(model, as_recorded(model, times), weighted) for model in models]

    if counted:
        add_numbers_at_risk(ax, counted, list(words.values()), count)
    return ax


def _counts(model: CurveModel, times: Floats, weighted: bool) -> list[Floats]:
    return [count_at_risk(model, group, times, weighted) for group in range(len(model.labels))]
