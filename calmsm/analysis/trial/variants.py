"""A trial under other weightings, for comparing an MSM's estimates."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from calmsm.analysis.trial.compiler import TrialAnalysis
from calmsm.analysis.trial.refusals import refuse_trial_failure
from calmsm.analysis.trial.study import TrialStudy
from calmsm.engine.trial.estimate import StepCalibration, estimate_trial


def trial_variants(
    study: TrialStudy,
) -> Iterator[tuple[tuple[str, str], TrialAnalysis | TrialStudy]]:
    """By adjustment and kind of weights. The sample stands for its own."""
    own = study.trial
    terms = {process: each.values for process, each in own.balanced.items()}
    calibrated = own.problem.calibration or StepCalibration(terms, None)
    adjustments = {"treatment": {"treatment": own.problem.models["treatment"]}}
    if "censoring" in own.problem.models:
        adjustments["treatment and dropout"] = own.problem.models
    for adjustment, models in adjustments.items():
        is_learned = any(model.fixed is not None for each in models.values() for model in each)
        initial = "learner" if is_learned else "maximum likelihood"
        for weights, calibration in ((initial, None), ("calibrated", calibrated)):
            problem = replace(own.problem, models=models, calibration=calibration)
            is_own = len(models) == len(own.models) and calibration is own.problem.calibration
            yield (adjustment, weights), study if is_own else replace(own, problem=problem)


def reweighted(study: TrialStudy, analysis: TrialAnalysis) -> TrialStudy:
    found = estimate_trial(analysis.problem, np.ones((1, analysis.problem.patients)))
    refuse_trial_failure(analysis, found)
    return replace(study, weights=found.weights[0, study.rows], trial=analysis, found=found)
