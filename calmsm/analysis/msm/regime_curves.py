"""The cohort's mean outcome or risk over time under one regime, as a function of the estimates."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from calmsm.analysis.msm.outcome import Outcome
from calmsm.analysis.msm.predict import columns_on, evaluator_on
from calmsm.arrays import Floats, Ints, sum_by
from calmsm.errors import CalmsmError
from calmsm.models.cox import Cox
from calmsm.models.links import LINKS
from calmsm.models.pooling import Pooling
from calmsm.panel.table import Table

_CELLS_AT_ONCE = 2_000_000


@dataclass(frozen=True, eq=False)
class Periods:
    """The times of a curve. Period k takes its terms from the `source[k]`-th of `visits`."""

    visits: Ints
    source: Ints
    labels: pd.Index
    # For a Cox model, the period of each of its event times.
    of_event: Ints | None = None


def periods_of(outcome: Outcome) -> Periods:
    schedule, model = outcome.sample.schedule, outcome.model.model
    visit = schedule.visit[outcome.sample.rows]
    visits, place = np.unique(visit, return_inverse=True)
    in_order, labels = np.arange(len(visits)), schedule.labels[visits]
    if outcome.intervals is None or not isinstance(model, Cox):
        if schedule.table.time is None and (np.diff(outcome.model.patient) == 0).any():
            raise CalmsmError("Regimes on long data need the visits: pass time= to fit_msm.")
        return Periods(visits, in_order, labels)
    start, stop = (pd.Series(times).groupby(place) for times in outcome.intervals)
    starts, ends = start.min().to_numpy(), stop.max().to_numpy()
    if len(visits) > 1 and (starts[1:] >= ends[:-1]).all():
        return Periods(visits, in_order, labels, np.searchsorted(ends, model.times))
    times, of_event = np.unique(model.times, return_inverse=True)
    return Periods(visits, np.zeros(len(times), dtype=np.intp), pd.Index(times), of_event)


class RegimeCurve:
    """Patients whose terms agree at every visit are worked out once."""

    def __init__(
        self, outcome: Outcome, table: Table, rows: Ints, periods: Periods, cumulative: bool
    ) -> None:
        evaluator, shape = evaluator_on(outcome, table), (-1, len(periods.visits))
        columns, offset = columns_on(outcome, evaluator, rows)
        stratum = outcome.strata.codes(evaluator, rows)
        terms = np.vstack([columns, offset, stratum]).reshape(len(columns) + 2, *shape)
        if not periods.source.any() and np.ptp(terms, axis=2).max() > 1e-9:
            raise CalmsmError(
                "Patients' visits do not share their intervals, so a regime's curve is defined "
                "only if the MSM's terms stay constant over time under it."
            )
        patients = np.arange(terms.shape[1])
        self._pooling = Pooling([terms.transpose(0, 2, 1).reshape(-1, len(patients))], patients)
        self._terms = terms[:, self._pooling.examples]
        self._outcome, self._periods, self._cumulative = outcome, periods, cumulative

    def __call__(self, params: Floats, hazards: Floats, case: Floats) -> Floats:
        """A row of the result for each row of coefficients, baseline hazards and case weights."""
        shares = self._pooling.pool(case / case.sum(axis=1, keepdims=True))
        step = max(_CELLS_AT_ONCE // (len(self._periods.source) * len(params)), 1)
        total = np.zeros((len(params), len(self._periods.source)))
        for at in (slice(start, start + step) for start in range(0, shares.shape[1], step)):
            with np.errstate(over="ignore"):
                values = self._per_patient(params, hazards, self._terms[:, at])
            total += np.einsum("bi,bik->bk", shares[:, at], values)
        return total

    def _per_patient(self, params: Floats, hazards: Floats, terms: Floats) -> Floats:
        periods, model, link = self._periods, self._outcome.model.model, self._outcome.link
        eta = np.tensordot(params, terms[:-2], axes=1) + terms[-2]
        if isinstance(model, Cox) and periods.of_event is not None:
            size, strata = len(periods.source), len(self._outcome.strata.seen)
            jumps = sum_by(hazards, model.strata * size + periods.of_event, strata * size)
            cell = terms[-1].astype(np.intp)[:, periods.source] * size + np.arange(size)
            rate = jumps[:, cell] * np.exp(eta - model.centre)[..., periods.source]
            return -np.expm1(-np.cumsum(rate, axis=2))
        mean = LINKS[link].curve(eta).mean
        if not self._cumulative:
            return mean
        is_rate = self._outcome.family == "poisson"
        return 1 - np.cumprod(np.exp(-mean) if is_rate else 1 - mean, axis=2)
