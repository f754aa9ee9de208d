"""The summary of fitted curves."""

from typing import Any

import numpy as np
import pandas as pd

from calmsm.analysis.curves.compiler import CurveModel
from calmsm.analysis.curves.contrasts import GroupContrast, risk_contrasts
from calmsm.analysis.curves.tables import Tables
from calmsm.analysis.curves.times import round_times
from calmsm.arrays import Floats, Ints
from calmsm.messages import counted, listing
from calmsm.reporting.findings import Findings

_MOST_KEPT_TIMES = 10


def summarise_curves(tables: Tables, times: Any, reference: Any, alpha: float) -> Findings:
    model, study = tables.model, tables.model.study
    asked = tables.at(_shown_times(tables) if times is None else times)
    risks, competes = tables.risks(asked, False, alpha), len(model.events.labels) > 1
    events = counted(int(np.count_nonzero(model.events.status)), "event")
    facts = {
        "Formula": model.formula.text,
        "Estimator": "Aalen-Johansen" if competes else "Kaplan-Meier",
        "Weights": study.description,
        "Data": f"{study.size}, {events}",
        "Standard errors": tables.errors,
        "Limits of risks": risks.attrs["intervals"],
    }
    shown = {"Risk": labelled(risks.drop(columns="survival"), model, alpha)}
    if reference is not None:
        contrast = GroupContrast.read(model.labels, reference, "difference")
        contrasts = risk_contrasts(tables, contrast, asked, alpha)
        facts["Limits of differences"] = contrasts.attrs["intervals"]
        heading = f"Risk difference, {contrasts.attrs['direction']}"
        shown[heading] = labelled(contrasts, model, alpha)
    notes = [*study.notes, *filter(None, [model.events.note]), *_notes(tables)]
    return Findings("Survival curves", facts, shown, notes)


def _shown_times(tables: Tables) -> Floats:
    """Round times; or, if the replicates were kept at others, a few of those."""
    times, replicates = round_times(tables.model), tables.replicates
    if replicates is None or replicates.times is None or replicates.holds(times):
        return times
    return replicates.times[:: -(-len(replicates.times) // _MOST_KEPT_TIMES)]


def labelled(table: pd.DataFrame, model: CurveModel, alpha: float) -> pd.DataFrame:
    keys = ["group", "event"] if len(model.events.labels) > 1 else ["group"]
    rows = zip(table["time"], *(table[key] for key in keys))
    labels = [f"{'; '.join(names)}; {time:.10g}" for time, *names in rows]
    level = f"{100 * (1 - alpha):g}%"
    names = {"at_risk": "at risk", "lower": f"lower {level}", "upper": f"upper {level}"}
    table = table.drop(columns=["group", "event", "time"]).rename(columns=names)
    return table.set_axis(pd.Index(labels, name="; ".join([*keys, "time"])))


def _notes(tables: Tables) -> list[str]:
    model, study = tables.model, tables.model.study
    notes = ["Risk is the chance of the event by that time. Numbers at risk are not weighted."]
    if len(model.events.labels) > 1:
        notes.append("Each risk is a cumulative incidence, with the other events competing.")
    else:
        notes.append("Whatever else ends follow-up, a competing event too, counts as censoring.")
    patient = study.patient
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
    if tables.replicates is not None and tables.replicates.resampled.failures:
        notes.append(tables.replicates.resampled.describe_failures())
    return notes


def _distinct(codes: Ints) -> int:
    return int(np.count_nonzero(np.bincount(codes)))


def _unwatched(start: Floats, stop: Floats) -> list[str]:
    """The spans after time 0 that no interval covers."""
    order = np.argsort(start)
    reached = np.maximum.accumulate(np.append(0, stop[order]))[:-1]
    is_gap = start[order] > reached
    return [f"{a:.10g} to {b:.10g}" for a, b in zip(reached[is_gap], start[order][is_gap])]
