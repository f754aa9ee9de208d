"""What a plot of curves shows, as plain tables."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from calmsm.analysis.curves.compiler import CurveModel
from calmsm.analysis.curves.contrasts import place_of
from calmsm.analysis.curves.tables import Tables
from calmsm.analysis.curves.times import as_recorded, at_risk
from calmsm.arrays import Floats
from calmsm.errors import CalmsmError
from calmsm.messages import listing


def curve_lines(
    tables: Tables, quantity: str, event: Any, alpha: float
) -> tuple[dict[str, pd.DataFrame], str]:
    """Each line's time, estimate, lower and upper; and the name of what they estimate."""
    labels, groups = tables.model.events.labels, tables.model.labels
    if event is not None:
        if quantity == "survival":
            raise CalmsmError("Survival is from every event. Leave out event, or plot the risk.")
        if (place := place_of(event, labels)) is None:
            raise CalmsmError(f"event={event!r} is not valid. Choose from {listing(labels, 20)}.")
        labels = [labels[place]]
    tables = Tables(tables.fitted, tables.replicates and tables.replicates.in_detail())
    if quantity == "survival":
        table = _of_any_event(tables).risks(None, False, alpha)
        table = table.assign(
            risk=table["survival"], lower=1 - table["upper"], upper=1 - table["lower"]
        )
        what = "Survival" if len(labels) == 1 else "Survival free of any event"
    else:
        table = tables.risks(None, False, alpha)
        table = table[table["event"].isin(labels)]
        is_named = len(labels) == 1 and not labels[0].isdigit()
        what = "Risk" if len(labels) > 1 else f"Risk of {'' if is_named else 'event '}{labels[0]}"
    lines = {}
    for (group, cause), rows in table.groupby(["group", "event"], observed=True):
        parts = [str(group)] * (len(groups) > 1)
        parts += [f"event {cause}"] * (quantity == "risk" and len(labels) > 1)
        lines[": ".join(parts)] = rows.rename(columns={"risk": "estimate"})
    return lines, what


def _of_any_event(tables: Tables) -> Tables:
    if len(tables.model.events.labels) == 1:
        return tables
    fitted, replicates = tables.fitted.of_any_event(), tables.replicates
    if replicates is not None:
        values = tuple(
            np.stack([each[:, :-1].sum(axis=1), each[:, -1]], axis=1)
            for each in replicates.resampled.values
        )
        resampled = replace(replicates.resampled, values=values)
        replicates = replace(replicates, model=fitted.model, resampled=resampled)
    return Tables(fitted, replicates)


def counts_at_risk(model: CurveModel, times: Floats, weighted: bool) -> dict[str, Floats]:
    times = as_recorded(model, times)
    return {label: at_risk(model, n, times, weighted) for n, label in enumerate(model.labels)}
