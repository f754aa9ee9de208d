"""The summary of fitted or pooled curves."""

import numpy as np
import pandas as pd

from calmsm.analysis.curves.compiler import CurveModel
from calmsm.analysis.curves.fitting import EstimatedCurves
from calmsm.analysis.curves.times import round_times
from calmsm.arrays import Floats, Ints
from calmsm.display.summary import Summary
from calmsm.messages import counted, listing
from calmsm.reporting.table_labels import limit_headings

_MOST_KEPT_TIMES = 10


def summarise_curves(
    fits: list[EstimatedCurves], risks: pd.DataFrame, contrasts: pd.DataFrame | None, alpha: float
) -> Summary:
    """`fits` has the curves of each data set, over which the tables are pooled."""
    model = fits[0].model
    is_pooled = len(fits) > 1
    facts = {"Formula": model.formula.text}
    if not is_pooled:
        events = counted(int(np.count_nonzero(model.events.status)), "event")
        facts["Estimator"] = "Aalen-Johansen" if len(model.events.labels) > 1 else "Kaplan-Meier"
        facts["Weights"] = model.study.description
        facts["Data"] = f"{model.study.size}, {events}"
    facts["Standard errors"] = risks.attrs["errors"]
    facts["Limits of risks"] = risks.attrs["intervals"]
    tables = {"Risk": _printed(risks.drop(columns="survival"), model, alpha)}
    if contrasts is not None:
        kind = contrasts.attrs["contrast"]
        tables[f"Risk {kind}, {contrasts.attrs['direction']}"] = _printed(contrasts, model, alpha)
        if not is_pooled:
            facts[f"Limits of {kind}s"] = contrasts.attrs["intervals"]
    coding = [model.events.note] if model.events.note else []
    if is_pooled:
        notes = ["Numbers at risk are means over the data sets, and are not weighted.", *coding]
        return Summary("Pooled survival curves", facts, tables, notes)
    return Summary(
        "Survival curves", facts, tables, [*model.study.notes, *coding, *_notes(fits[0])]
    )


def shown_times(fits: list[EstimatedCurves]) -> Floats:
    """Round times within every follow-up; or a few at which one fit's replicates were kept."""
    shortest = min(fits, key=lambda fit: min(ends[-1] for ends in fit.model.ends))
    times = round_times(shortest.model)
    replicates = shortest.replicates
    if len(fits) > 1 or replicates is None or replicates.times is None or replicates.holds(times):
        return times
    return replicates.times[:: -(-len(replicates.times) // _MOST_KEPT_TIMES)]


def _printed(table: pd.DataFrame, model: CurveModel, alpha: float) -> pd.DataFrame:
    """With one label for each row, and the headings that a reader sees."""
    keys = ["group", "event"] if len(model.events.labels) > 1 else ["group"]
    rows = zip(table["time"], *(table[key] for key in keys))
    labels = [f"{'; '.join(names)}; {time:.10g}" for time, *names in rows]
    names = {"at_risk": "at risk", **limit_headings(alpha)}
    table = table.drop(columns=["group", "event", "time"]).rename(columns=names)
    return table.set_axis(pd.Index(labels, name="; ".join([*keys, "time"])))


def _notes(fitted: EstimatedCurves) -> list[str]:
    """What a reader must know to read the risks rightly."""
    model = fitted.model
    notes = ["Risk is the chance of the event by that time. Numbers at risk are not weighted."]
    if len(model.events.labels) > 1:
        notes.append("Each risk is a cumulative incidence, with the other events competing.")
    else:
        notes.append("Whatever else ends follow-up, a competing event too, counts as censoring.")
    patient = model.study.patient
    if sum(_distinct(patient[group.rows]) for group in model.groups) > _distinct(patient):
        notes.append(
            "Some patients are in more than one group. A curve uses the rows that are in its "
            "group, and a contrast allows for the patients that two groups share."
        )
    for label, group in zip(model.labels, model.groups):
        if unwatched := _unwatched(*(edge[group.rows] for edge in model.intervals)):
            notes.append(
                f"Nobody in group {label!r} is at risk from {listing(unwatched, 3, quote=False)}. "
                "Its curve assumes that no event happens then."
            )
    if fitted.resampled is not None and fitted.resampled.failures:
        notes.append(fitted.resampled.describe_failures())
    return notes


def _distinct(codes: Ints) -> int:
    """How many different codes there are."""
    return int(np.count_nonzero(np.bincount(codes)))


def _unwatched(start: Floats, stop: Floats) -> list[str]:
    """The spans after time 0 that no interval covers."""
    order = np.argsort(start)
    reached = np.maximum.accumulate(np.append(0, stop[order]))[:-1]
    is_gap = start[order] > reached
    return [f"{a:.10g} to {b:.10g}" for a, b in zip(reached[is_gap], start[order][is_gap])]
