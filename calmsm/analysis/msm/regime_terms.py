"""The MSM's terms for every patient and visit under each regime, built a block at a time."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from pandas.api.types import is_list_like

from calmsm.analysis.msm.counterfactual import follow_up_blocks, plan_regime
from calmsm.analysis.msm.outcome import Outcome
from calmsm.analysis.msm.periods import Periods
from calmsm.analysis.msm.predict import columns_on, evaluator_on
from calmsm.arrays import Floats, Ints
from calmsm.errors import CalmsmError, DataError
from calmsm.formula.evaluate import columns_in
from calmsm.formula.history import HISTORY
from calmsm.limits import LimitError
from calmsm.models.patterns import CovariatePatterns
from calmsm.panel.table import Table
from calmsm.panel.values import comparable
from calmsm.panel.variation import is_constant_within

# Patients x visits x regimes x (columns + 2), over both models if an event competes.
REGIME_CELLS = 200_000_000
_CELLS_IN_A_BLOCK = 2_000_000


class TermBlock(NamedTuple):
    """Some of the cohort. Patients whose terms agree at every visit are of one kind.

    For each cause, `terms` holds the columns, the offset and the stratum, by kind and visit.
    """

    patients: slice
    patterns: CovariatePatterns
    terms: list[Floats]


def regime_blocks(
    outcome: Outcome, regimes: Mapping[Any, Any], periods: Periods, is_cumulative: bool
) -> dict[Any, list[TermBlock]]:
    _refuse_irregular_visits(outcome, is_cumulative)
    patients, visits = len(outcome.study.patient_codes), outcome.study.schedule.last
    if periods.is_timeless and _is_static(outcome, regimes):
        periods, visits = replace(periods, visits=periods.visits[:1]), int(periods.visits[0])
    width = sum(len(cause.regressors.layout.labels) + 2 for cause in outcome.causes)
    # Work of the size of the fit itself is never too much.
    most = max(REGIME_CELLS, 2 * len(outcome.study.rows) * width * min(len(regimes), 4))
    if patients * visits * width * len(regimes) > most:
        raise LimitError(
            f"Following {patients:,} patients through {visits:,} visits under {len(regimes):,} "
            f"regime(s) needs more than the limit of {most:,} cells. {_coarser(outcome)} Or ask "
            "for fewer regimes at a time."
        )
    plans = {name: plan_regime(outcome, name, regime) for name, regime in regimes.items()}
    blocks: dict[Any, list[TermBlock]] = {name: [] for name in regimes}
    step = max(_CELLS_IN_A_BLOCK // (visits * width), 1)
    for at, full in follow_up_blocks(outcome.study, visits, step):
        for name, plan in plans.items():
            table, rows = full.under(plan), full.rows_at(periods.visits)
            terms = [terms_on(c, table, rows, len(periods.visits), periods) for c in outcome.causes]
            patterns = CovariatePatterns(
                [np.array([_mix(each) for each in terms])], np.arange(terms[0].shape[1])
            )
            blocks[name].append(TermBlock(at, patterns, [t[:, patterns.examples] for t in terms]))
    return blocks


def _mix(terms: Floats) -> Floats:
    """One number for each patient, which almost surely differs wherever their terms do."""
    random = np.random.default_rng(0).uniform(1, 2, (len(terms), terms.shape[2]))
    return np.asarray(np.einsum("civ,cv->i", terms, random))


def _is_static(outcome: Outcome, regimes: Mapping[Any, Any]) -> bool:
    """Whether no term can change over the visits, so that one of them stands for all."""
    table, parts = outcome.study.table, [p for node in outcome.inputs for p in node.walk()]
    varying = {
        name
        for name in columns_in(outcome.inputs, table)
        if not is_constant_within(comparable(table.column(name)), table.patient)
    }
    return not any(part.is_call(*HISTORY) for part in parts) and all(
        isinstance(regime, Mapping)
        and varying <= set(regime)
        and not any(map(is_list_like, regime.values()))
        for regime in regimes.values()
    )


def terms_on(outcome: Outcome, table: Table, rows: Ints, visits: int, periods: Periods) -> Floats:
    """`rows` run patient by patient, with `visits` for each."""
    evaluator = evaluator_on(outcome, table)
    columns, offset = columns_on(outcome, evaluator, rows)
    stacked = np.vstack([columns, offset, outcome.strata.codes(evaluator, rows)])
    terms = stacked.reshape(len(stacked), -1, visits)
    if not periods.is_timeless:
        return terms
    if np.ptp(terms, axis=2).max() > 1e-9:
        raise CalmsmError(
            "Patients' visits do not share their intervals, so a regime's curve is defined "
            "only if the MSM's terms stay constant over time under it."
        )
    return terms[..., :1].copy()


def _coarser(outcome: Outcome) -> str:
    time = outcome.study.table.time
    advice = (
        f"Every distinct value of {time!r} is a visit: number the visits, and pass that as time="
    )
    if outcome.family == "cox" and not outcome.study.is_modelled:
        return f"{advice}; a Cox model without history functions needs no time= at all."
    return f"{advice}."


def _refuse_irregular_visits(outcome: Outcome, is_cumulative: bool) -> None:
    """A product or a sum over everyone's times would have far more steps than anyone's record."""
    study = outcome.study
    has_history = any(
        part.is_call(*HISTORY) and not part.is_call("first", "at", "locf")
        for node in outcome.inputs
        for part in node.walk()
    )
    steps = np.diff(study.schedule.visit)[~study.table.is_first[1:]]
    is_stepwise = has_history or (is_cumulative and outcome.family != "cox")
    if is_stepwise and len(steps) and np.mean(steps > 1) > 0.5:
        raise DataError(
            f"Patients do not share the times in {study.table.time!r}, so a regime would take "
            f"everyone through all {study.schedule.last:,} of them, as if each were a row. "
            f"{_coarser(outcome)} split_followup makes such visits."
        )
