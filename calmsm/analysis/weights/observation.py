"""Compiling the observation step, by which rows with an outcome stand for those without one."""

from dataclasses import dataclass

import numpy as np

from calmsm.analysis.weights.censoring import CompiledDropout
from calmsm.arrays import Bools, Floats
from calmsm.engine.observation import ObservationStep
from calmsm.engine.process import Observation, WeightModel
from calmsm.errors import CalibrationError
from calmsm.formula.design import Layout, build_design
from calmsm.formula.evaluate import Evaluator
from calmsm.messages import counted, listing
from calmsm.panel.followup import FollowUp


@dataclass(frozen=True, eq=False)
class CompiledObservation(Observation):
    """`labels` name the step's terms, which are the columns of `layout` that vary on its rows."""

    layout: Layout
    labels: list[str]

    def no_solution(self, multipliers: Floats) -> CalibrationError:
        """The error that names the terms which are hardest to balance."""
        strain = np.abs(np.nan_to_num(multipliers))
        order = np.argsort(-strain, kind="stable")
        terms = [self.labels[at] for at in order if strain[at] >= 0.05 * strain.max()]
        return CalibrationError(
            f"No positive weights give the {counted(self.step.seen, 'row')} with an outcome the "
            f"means of all {len(self.step.rows):,}, in {listing(terms, 10)}. Pass penalty='auto', "
            "which accepts a little imbalance. Or balance fewer terms (censoring_balance=)."
        )


def compile_observation(
    follow: FollowUp,
    is_seen: Bools,
    models: dict[str, WeightModel],
    layout: Layout,
    evaluator: Evaluator,
) -> CompiledObservation:
    """The step on the follow-up rows at the target visits. `is_seen` goes by the grid's rows."""
    rows = follow.first_target + np.flatnonzero(follow.is_real[follow.first_target :])
    rows = rows[np.argsort(~is_seen[rows], kind="stable")]
    design = build_design(layout.predictor, evaluator, follow.row[rows], "censoring", layout)[1]
    varying = np.flatnonzero(np.ptp(design, axis=1) > 0)
    step = ObservationStep(
        rows,
        int(is_seen[rows].sum()),
        follow.grid.patient[rows],
        design[varying],
        np.flatnonzero(~is_seen),
    )
    return CompiledObservation(models, step, layout, [layout.labels[at] for at in varying])


def observation_of_dropout(dropout: CompiledDropout, evaluator: Evaluator) -> CompiledObservation:
    """Where dropout precedes the outcome, a row is seen if it escapes every cause."""
    follow = dropout.follow
    layout = dropout.balance[0].layout
    return compile_observation(follow, follow.is_seen, dropout.on_own_row, layout, evaluator)
