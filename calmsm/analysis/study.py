"""The rows that an MSM is fitted to, and their weights: from Weights, or from a bare vector."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from calmsm.analysis.weights.compiler import Analysis
from calmsm.arrays import Bools, Floats, Ints
from calmsm.engine.pipeline import Estimator, FixedWeights, Pipeline
from calmsm.engine.weights import RefittedWeights, WeightEstimate, row_weights
from calmsm.errors import DataError
from calmsm.formula.design import only_argument
from calmsm.formula.evaluate import Evaluator
from calmsm.formula.missing import require_values
from calmsm.formula.terms import Predictor
from calmsm.messages import counted
from calmsm.panel.frame import as_frame
from calmsm.panel.table import Table, require_times, sort_rows, warn_if_long
from calmsm.panel.values import as_factor
from calmsm.panel.visits import Schedule, visit_labels

_UNWEIGHTED = "none"


@dataclass(frozen=True, eq=False)
class Study:
    """`member` lists the cohort's patients in the table's codes; some may have no row here."""

    schedule: Schedule
    patient_codes: Ints
    rows: Ints
    weights: Floats
    description: str
    notes: list[str]
    analysis: Analysis | None = None
    estimate: WeightEstimate | None = None

    @property
    def table(self) -> Table:
        return self.schedule.table

    @property
    def is_weighted(self) -> bool:
        return self.description != _UNWEIGHTED

    @property
    def patient(self) -> Ints:
        """Each row's place in `member`."""
        place = np.zeros(len(self.table.ids), dtype=np.intp)
        place[self.patient_codes] = np.arange(len(self.patient_codes))
        return place[self.table.patient[self.rows]]

    @property
    def survey(self) -> Floats:
        survey = None if self.analysis is None else self.analysis.problem.survey
        return np.ones(len(self.patient_codes)) if survey is None else survey

    @property
    def size(self) -> str:
        patients = int(np.count_nonzero(np.bincount(self.patient)))
        return f"{counted(len(self.rows), 'row')} of {counted(patients, 'patient')}"

    def population(self, counts: Floats | None = None) -> Floats:
        """The case weights of those whom a regime is averaged over, a row for each replicate."""
        survey = self.survey
        return survey[None] if counts is None else counts[:, : len(survey)] * survey

    @property
    def refit(self) -> str:
        """What a replicate does with the weights."""
        return "the weights are held fixed" if self.analysis is None else self.analysis.refit

    def pipeline(self, estimator: Estimator, cluster: Ints) -> Pipeline:
        if self.analysis is None or self.estimate is None:
            return Pipeline(FixedWeights(self.weights, self.patient), estimator, cluster)
        weighting = RefittedWeights(
            self.analysis.problem,
            self.estimate.warm_start(),
            grid_places(self.analysis, self.rows),
            np.searchsorted(self.patient_codes, self.analysis.follow.patient_codes),
        )
        is_by_patient = cluster.max() + 1 == len(self.patient_codes)
        idle = (len(self.table.ids) - len(self.patient_codes)) * int(is_by_patient)
        return Pipeline(weighting, estimator, cluster, idle)

    def unit(self, predictor: Predictor) -> str:
        """What standard errors take as independent."""
        if clusters := predictor.special("cluster"):
            return clusters[0].args[0].text
        has_patients = self.analysis is not None or self.table.id is not None
        return "patient" if has_patients else "row, as no id was given"

    def clusters(self, predictor: Predictor, evaluator: Evaluator) -> Ints:
        """Each member's independent unit, numbered from 0."""
        return read_clusters(predictor, evaluator, self.patient_codes)

    def unweighted(self) -> "Study":
        """The same rows, with the survey weights alone."""
        return replace(self, weights=self.survey[self.patient], analysis=None, estimate=None)

    def without(self, dropped: Bools, reason: str) -> "Study":
        if not dropped.any():
            return self
        if dropped.all():
            raise DataError(f"No row is left to fit: all have {reason}.")
        note = f"Left out for {reason}: {self.table.describe(self.rows[dropped])}."
        rows, weights = self.rows[~dropped], self.weights[~dropped]
        return replace(self, rows=rows, weights=weights, notes=[*self.notes, note])


def read_clusters(predictor: Predictor, evaluator: Evaluator, patient_codes: Ints) -> Ints:
    specials, table = predictor.special("cluster"), evaluator.table
    if len(specials) > 1:
        raise specials[1].error("A formula takes one cluster().")
    node = only_argument(specials[0]) if specials else None
    if node is None or (node.kind == "name" and node.value == table.id):
        return np.arange(len(patient_codes))
    rows = np.flatnonzero(np.isin(table.patient, patient_codes))
    require_values(evaluator, node, rows, "cluster()")
    codes, own = as_factor(evaluator.vector(node)).codes, np.zeros(len(table.ids), np.intp)
    own[table.patient[rows]] = codes[rows]
    if (moves := codes[rows] != own[table.patient[rows]]).any():
        raise DataError(
            f"{node.text!r} changes within a patient, on {table.describe(rows[moves])}. "
            "Each patient must lie in one cluster."
        )
    return np.unique(own[patient_codes], return_inverse=True)[1]


def grid_places(analysis: Analysis, rows: Ints) -> Ints:
    """The grid row whose weight is reported on each of the table's `rows`."""
    follow = analysis.follow
    place = np.full(len(follow.table), -1, dtype=np.int32)
    place[follow.row[follow.reported]] = follow.reported
    return place[rows]


def study_of_weights(analysis: Analysis, estimate: WeightEstimate) -> Study:
    follow = analysis.follow
    used = np.zeros(len(follow.table), dtype=bool)
    used[follow.row[follow.used]] = True
    rows = np.flatnonzero(used).astype(np.int32)
    weights = row_weights(estimate, grid_places(analysis, rows))[0]
    return Study(
        follow.schedule,
        follow.patient_codes,
        rows,
        weights,
        analysis.description,
        [],
        analysis,
        estimate,
    )


def study_of_vector(
    data: Any, weights: Any, id: Any, time: Any, drop: bool, is_clustered: bool
) -> Study:
    table = sort_rows(as_frame(data), id, time)
    require_times(table)
    if not is_clustered:
        warn_if_long(table, "id= so that standard errors allow for it")
    values = np.ones(len(table)) if weights is None else table.vector(weights, "weights")
    name = f"Column {weights!r}" if isinstance(weights, str) else "weights"
    if (bad := (values < 0) | np.isinf(values)).any():
        raise DataError(f"{name} is negative or infinite on {table.describe(bad)}. Correct them.")
    rank, is_known = pd.factorize(table.times, sort=True)[0], ~np.isnan(values)
    # Leading visits at which nobody has a weight are a baseline, as in Weights.weights.
    visit = rank - (rank[is_known].min() if is_known.any() else 0) + 1
    rows = np.flatnonzero(visit > 0)
    if not (drop or is_known[rows].all()):
        raise DataError(
            f"{name} is missing on {table.describe(rows[~is_known[rows]])}. Give every row a "
            "weight, or pass missing='drop' to leave those rows out."
        )
    schedule = Schedule(table, visit, bool((visit == 0).any()), visit_labels(table, visit))
    given = f"column {weights!r}" if isinstance(weights, str) else "given as a vector"
    patient_codes = np.flatnonzero(np.bincount(table.patient[visit >= 0]))
    study = Study(
        schedule, patient_codes, rows, values[rows], _UNWEIGHTED if weights is None else given, []
    )
    study = study.without(np.isnan(study.weights), "a missing weight")
    return study.without(study.weights == 0, "a weight of zero")
