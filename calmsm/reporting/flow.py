"""Counts for a report: the flow of patients, and the spread of weights made elsewhere."""

import numpy as np
import pandas as pd

from calmsm.analysis.study import Study
from calmsm.analysis.trial.study import TrialStudy
from calmsm.analysis.weights.compiler import Analysis
from calmsm.arrays import Bools, Ints
from calmsm.reporting.findings import Findings


def patient_flow(study: Study, events: dict[str, Bools]) -> Findings:
    """`events` marks, by name, the fitted rows on which the outcome has an event."""
    owner, everyone = study.table.patient[study.rows], len(study.table.ids)
    tables, notes = {}, []
    if isinstance(study, TrialStudy):
        owner, everyone = study.owner[study.patient], len(study.trial.cohort.table.ids)
        entered = _distinct(study.trial.problem.clones.patient)
        counts = {"Never entered a trial": everyone - entered, "Entered a trial": entered}
    elif study.analysis is not None:
        followed = study.analysis.follow.grid.patients
        counts = {"Left out, with no follow-up": everyone - followed, "Followed up": followed}
        if not study.schedule.is_single or study.analysis.dropout is not None:
            tables["How follow-up ended"] = _counted(_endings(study.analysis))
    else:
        counts = {"Left out, with no row to fit": everyone - _distinct(owner)}
    counts = {"In the data": everyone, **counts, "In the outcome analysis": _distinct(owner)}
    counts |= {f"Of those, with {name}": _distinct(owner[rows]) for name, rows in events.items()}
    if study.table.id is None:
        notes.append("No id was given, so each row counts as a patient.")
    return Findings("", {}, {"From the data to the analysis": _counted(counts), **tables}, notes)


def _distinct(codes: Ints) -> int:
    return int(np.count_nonzero(np.bincount(codes)))


def _counted(counts: dict[str, int]) -> pd.DataFrame:
    return pd.Series(counts).to_frame("patients")


def _endings(analysis: Analysis) -> dict[str, int]:
    """Each patient who was followed up is in one of them."""
    follow, spec = analysis.follow, analysis.spec
    event = analysis.cohort.event[follow.last_row] * ~follow.dropped
    endings = {"Reached the last visit": ~follow.dropped & ~follow.stopped & (event == 0)}
    for number, name in enumerate(spec.events, 1):
        endings[f"Terminal event: {name}"] = event == number
    for number, name in enumerate(spec.dropout.causes if spec.dropout else [], 1):
        endings[name.replace("censoring", "Dropped out", 1)] = follow.ending == number
    endings["Ended early otherwise, with no weight for it"] = follow.stopped & (event == 0)
    return {name: int(who.sum()) for name, who in endings.items()}


def summarise_vector(study: Study) -> Findings:
    weights, schedule = pd.Series(study.weights), study.schedule

    def spread(groups: np.ndarray) -> pd.DataFrame:
        table = weights.groupby(groups).agg(["size", "mean", "std", "min", "max", "sum"])
        table["ESS"] = table.pop("sum") ** 2 / (weights**2).groupby(groups).sum()
        return table.rename(columns={"size": "rows", "std": "SD"})

    table = spread(np.full(len(weights), "all"))
    if not schedule.is_single:
        visits = spread(schedule.visit[study.rows])
        table = pd.concat([visits.set_axis(schedule.labels[visits.index].astype(str)), table])
    tables = {"Spread of the weights": table.rename_axis(str(study.table.time or ""))}
    return Findings(
        "", {"Weights": study.description}, tables, ["ESS is the effective sample size."]
    )
