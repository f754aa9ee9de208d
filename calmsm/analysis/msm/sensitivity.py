"""An MSM's coefficients, corrected for unmeasured confounding of a given strength."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from calmsm.analysis.msm.fitting import EstimatedMSM
from calmsm.analysis.msm.treatment_residual import chosen_treatment, compile_treatment_residual
from calmsm.analysis.weights.compiler import Analysis
from calmsm.analysis.weights.treatment import CompiledTreatment
from calmsm.analysis.weights.weighting import JointWeighting
from calmsm.arrays import Floats, sum_by
from calmsm.engine.confounding import ConfoundedReplicates, row_precision
from calmsm.engine.outcome import OutcomeModel
from calmsm.errors import CalmsmError, ConvergenceError
from calmsm.inference.intervals import Inference, influence_covariance
from calmsm.inference.resampling import Resampled, resample
from calmsm.messages import is_number
from calmsm.models.columns import Gram
from calmsm.models.glm import GLM
from calmsm.models.regression import Regression

_ROUNDING = 1e-10


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """`params` are the MSM's, then how far each falls for a unit of confounding."""

    params: Floats
    inference: Inference
    resampled: Resampled | None


def read_strengths(values: Any) -> Floats:
    given = list(values) if pd.api.types.is_list_like(values) else [values]
    if not given or not all(is_number(each) and np.isfinite(each) for each in given):
        raise CalmsmError(
            "values must be a list of finite numbers, the strengths of confounding in the "
            "outcome's units, such as [-2, -1, 0, 1, 2]."
        )
    return np.array(given, dtype=float)


def confounded_treatment(
    fitted: EstimatedMSM, name: str | None, has_ratios: bool
) -> tuple[Analysis, CompiledTreatment]:
    """Or an error, where the method does not cover the fit."""
    outcome = fitted.outcome
    weighting = fitted.study.weighting
    if outcome.link != "identity":
        kind = "is a Cox model" if outcome.family == "cox" else f"has the {outcome.link} link"
        remedy = "Fit family='gaussian' for differences, or evalue() on a log or logit link."
        raise CalmsmError(
            f"sensitivity() corrects the outcome on its own scale, so it needs an identity link; "
            f"this MSM {kind}. {'Use evalue() for its ratios.' if has_ratios else remedy}"
        )
    if fitted.study.copies is not None:
        raise CalmsmError(
            "sensitivity() does not cover an emulated trial. Use it on an MSM with weights from "
            "fit_weights, or use evalue() on a model of the trial that gives ratios."
        )
    if not isinstance(weighting, JointWeighting):
        raise CalmsmError(
            "sensitivity() needs each patient's expected treatment, which comes from the "
            "denominator of fit_weights. Weights of your own can go there as initial=, with "
            "calibrate=False."
        )
    return weighting.analysis, chosen_treatment(weighting.analysis, name)


def estimate_sensitivity(
    fitted: EstimatedMSM, treatment: CompiledTreatment, cov_type: str, resampled: Resampled | None
) -> Sensitivity:
    study, outcome, model = fitted.study, fitted.outcome, fitted.outcome.model.model
    weighting = study.weighting
    assert isinstance(weighting, JointWeighting) and isinstance(model, Regression)
    analysis = weighting.analysis
    found = weighting.estimate
    if cov_type == "stacked" and outcome.family != "gaussian":
        raise CalmsmError(
            "With cov_type='stacked', sensitivity() needs family='gaussian'. Use that, another "
            "cov_type, or jackknife()."
        )
    residual = compile_treatment_residual(analysis, treatment, weighting.places(study.rows))
    with np.errstate(all="ignore"):
        fits = residual.expectation.fit(found.case)
        total = residual.total(fits)[0]
    for name in (name for name, fit in fits.items() if not fit.converged[0]):
        raise ConvergenceError(
            f"sensitivity() needs each row's expected treatment, but the {name} did not converge. "
            "Simplify its formula."
        )
    columns = model.patterns.per_row(model.columns[0])
    precision = row_precision(outcome.model, fitted.estimate.params)[0]
    bias = _regression_of(total, columns, precision, fitted)
    params = np.concatenate([fitted.params, bias.params])
    patients = np.searchsorted(study.patient_codes, analysis.follow.patient_codes)
    if resampled is not None:
        pipeline, survey = fitted.pipeline(), analysis.problem.survey
        estimator = ConfoundedReplicates(
            pipeline.estimator, outcome.model, columns, residual, fits, patients, survey
        )
        again = resample(replace(pipeline, estimator=estimator), resampled.plan, "Sensitivity")
        return Sensitivity(params, again.inference(again.values[0]), again)
    influence = bias.influence(cov_type)
    if cov_type == "stacked":
        working = precision * study.weights
        per_total = np.linalg.solve(Gram(columns)(working[None])[0], columns * working)
        through_mean = residual.influence(fits, found.case, per_total)
        through_mean = np.broadcast_to(through_mean, (len(influence), len(patients)))
        influence = influence + sum_by(through_mean, outcome.cluster[patients], influence.shape[1])
    influence = np.vstack([fitted.influence(cov_type), influence])
    return Sensitivity(params, Inference(cov_type, influence_covariance(influence)), None)


def _regression_of(
    total: Floats, columns: Floats, precision: Floats, fitted: EstimatedMSM
) -> EstimatedMSM:
    """Least squares with the MSM's columns and weights, as an MSM for its sandwich."""
    study, patient = fitted.study, fitted.outcome.model.patient
    regression = Regression(
        GLM("gaussian", "identity", total), total, [columns], np.arange(len(total))
    )
    model = OutcomeModel(regression, patient, precision)
    estimate = model.estimate(study.weights[None], np.ones((1, len(study.patient_codes))))
    return EstimatedMSM(replace(fitted.outcome, model=model), study, estimate)


def sensitivity_table(
    fitted: EstimatedMSM, found: Sensitivity, strengths: Floats, alpha: float
) -> pd.DataFrame:
    regressors = fitted.outcome.regressors
    transform, labels = regressors.basis.transform, regressors.labels
    own, bias = np.split(found.params, 2)
    fall = transform @ bias
    fall[np.abs(fall) <= _ROUNDING * np.abs(transform).sum(axis=1) * np.abs(bias).max()] = np.nan
    matrix = np.vstack([np.hstack([transform, -each * transform]) for each in strengths])
    table = found.inference.linear(found.params, matrix, alpha).assign(
        bias=np.repeat(strengths, len(labels)),
        term=labels * len(strengths),
        zero_at=np.tile(transform @ own / fall, len(strengths)),
    )
    return table[["bias", "term", "estimate", "se", "lower", "upper", "zero_at"]]
