"""The curves of regimes in an emulated trial, which are averaged over its entries."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from calmsm.analysis.msm.counterfactual import check_regime
from calmsm.analysis.msm.outcome import Outcome
from calmsm.analysis.msm.periods import Periods
from calmsm.analysis.msm.quantity import Quantity
from calmsm.analysis.msm.regime_curves import Parameters, RegimeCurve
from calmsm.analysis.msm.regime_terms import REGIME_CELLS, TermBlock, terms_on
from calmsm.analysis.msm.regime_values import planned_values
from calmsm.analysis.trial.entries import EntryPlan, plan_entries
from calmsm.arrays import Floats, Ints
from calmsm.limits import LimitError
from calmsm.models.patterns import CovariatePatterns, onto_grid

# With fewer distinct entries than this, a grid would save nothing.
FEWEST_ON_A_GRID = 5_000
_CELLS_IN_A_BLOCK = 2_000_000
_SMOOTH_LINKS = ("logit", "probit", "cloglog")


@dataclass(frozen=True, eq=False)
class AdditiveCurve(RegimeCurve):
    """For an MSM whose predictor is an entry's own part plus a part that follows time.

    Its one block holds the first visit only, and `changes` how the terms move from there. An
    entry's curve is then a smooth function of one number, so a grid can stand for the entries.
    """

    changes: Floats

    def totals(self, state: Parameters, case: Floats) -> Floats:
        (block,), found = self.blocks, []
        first = block.terms[0][:, :, 0]
        for params, own in zip(state[0], case):
            shares = block.patterns.pool(own[None] / own.sum())[0]
            points, shares = onto_grid(params @ first[:-2] + first[-2], shares)
            eta = points[:, None] + params @ self.changes[:-2] + self.changes[-2]
            found.append(shares @ self.of_predictors([eta[None]])[0])
        return np.array(found)


def trial_curves(
    outcome: Outcome, regimes: Mapping[Any, Any], periods: Periods, quantity: Quantity
) -> dict[Any, RegimeCurve]:
    study = outcome.study
    curves: dict[Any, RegimeCurve] = {}
    assert study.copies is not None
    entries, visits = study.copies.entries, study.schedule.last
    width = sum(len(cause.regressors.layout.labels) + 2 for cause in outcome.causes)

    def terms(plan: EntryPlan, rows: Ints, shown: Ints) -> list[Floats]:
        table = plan.table(rows, int(shown[-1]))
        wanted = np.flatnonzero(np.isin(table.times + 1, shown))
        return [terms_on(each, table, wanted, len(shown), periods) for each in outcome.causes]

    def block(plan: EntryPlan, at: slice, shown: Ints) -> TermBlock:
        patterns = _alike(plan, entries[at])
        return TermBlock(at, patterns, terms(plan, entries[at][patterns.examples], shown))

    for name, regime in regimes.items():
        check_regime(outcome, name, regime)
        planned = {key: planned_values(study.schedule, name, key, regime[key]) for key in regime}
        plan = plan_entries(study, name, planned, outcome.inputs, outcome.evaluator)
        kinds = _alike(plan, entries).count
        if kinds >= FEWEST_ON_A_GRID and _is_additive(outcome, plan):
            one = terms(plan, entries[:1], periods.visits)[0][:, 0]
            blocks = [block(plan, slice(None), periods.visits[:1])]
            curves[name] = AdditiveCurve(outcome, blocks, periods, quantity, one - one[:, :1])
            continue
        if kinds * visits * width * len(regimes) > REGIME_CELLS:
            raise LimitError(
                f"Following {kinds:,} distinct entries through {visits:,} visits under "
                f"{len(regimes):,} regime(s) needs more than the limit of {REGIME_CELLS:,} cells. "
                "Set a shorter followup, round or group the MSM's covariates, or ask for fewer "
                "regimes at a time."
            )
        step = max(_CELLS_IN_A_BLOCK // (visits * width), 1) * (len(entries) // kinds)
        starts = range(0, len(entries), step)
        blocks = [block(plan, slice(start, start + step), periods.visits) for start in starts]
        curves[name] = RegimeCurve(outcome, blocks, periods, quantity)
    return curves


def _alike(plan: EntryPlan, entries: Ints) -> CovariatePatterns:
    # A missing value must not pass for another, so that it is still refused.
    traits = [values[entries] for values in plan.traits] or [np.zeros(len(entries))]
    marks = [each for t in traits for each in (np.where(np.isfinite(t), t, 0), ~np.isfinite(t) * 1)]
    return CovariatePatterns(marks, np.arange(len(entries)))


def _is_additive(outcome: Outcome, plan: EntryPlan) -> bool:
    """Whether each term is either the same at every visit, or the same for every entry."""
    if outcome.family != "binomial" or outcome.link not in _SMOOTH_LINKS or outcome.competing:
        return False
    groups = [*outcome.predictor.terms, *([node] for node in outcome.predictor.special("offset"))]
    return all(all(map(plan.is_steady, g)) or all(map(plan.is_shared, g)) for g in groups)
