"""A trial under other weightings, for comparing an MSM's estimates."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from calmsm.analysis.trial.compiler import TrialAnalysis
from calmsm.analysis.trial.refusals import refuse_trial_failure
from calmsm.analysis.trial.sample import TrialSample
from calmsm.engine.trial.estimate import estimate_trial
from calmsm.engine.trial.weights import Calibration


def trial_variants(
    sample: TrialSample,
) -> Iterator[tuple[tuple[str, str], TrialAnalysis | TrialSample]]:
    """By adjustment and kind of weights. The sample stands for its own."""
    own = sample.trial
    terms = {process: each.values for process, each in own.balanced.items()}
    calibrated = own.problem.calibration or Calibration(terms, None)
    adjustments = {"treatment": {"treatment": own.problem.models["treatment"]}}
    if "censoring" in own.problem.models:
        adjustments["treatment and dropout"] = own.problem.models
    for adjustment, models in adjustments.items():
        is_learned = any(model.held is not None for each in models.values() for model in each)
        initial = "learner" if is_learned else "maximum likelihood"
        for weights, calibration in ((initial, None), ("calibrated", calibrated)):
            problem = replace(own.problem, models=models, calibration=calibration)
            is_own = len(models) == len(own.models) and calibration is own.problem.calibration
            yield (adjustment, weights), sample if is_own else replace(own, problem=problem)


def reweighted(sample: TrialSample, analysis: TrialAnalysis) -> TrialSample:
    found = estimate_trial(analysis.problem, np.ones((1, analysis.problem.patients)))
    refuse_trial_failure(analysis, found)
    return replace(sample, weights=found.weights[0, sample.rows], trial=analysis, found=found)
