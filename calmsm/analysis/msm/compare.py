"""The same MSM under no weights, and under each kind of weights."""

from collections.abc import Iterator
from dataclasses import replace

import pandas as pd

from calmsm.analysis.msm.fitting import EstimatedMSM, fit_outcome
from calmsm.analysis.study import Study, grid_places
from calmsm.analysis.trial.compiler import TrialAnalysis
from calmsm.analysis.trial.study import TrialStudy
from calmsm.analysis.trial.variants import reweighted, trial_variants
from calmsm.analysis.weights.compiler import Analysis, compile_weights
from calmsm.analysis.weights.refusals import refuse_failure
from calmsm.engine.weights import point_estimate, row_weights
from calmsm.errors import CalmsmError, NoEstimateWarning
from calmsm.inference.intervals import Inference
from calmsm.inference.resampling import Resampled, resample
from calmsm.messages import warn

# (adjustment, weights) -> the coefficients and their inference, or None if they have no estimate
Comparison = dict[tuple[str, str], tuple[EstimatedMSM, Inference] | None]


def _variants(
    study: Study,
) -> Iterator[tuple[tuple[str, str], Analysis | TrialAnalysis | Study]]:
    if isinstance(study, TrialStudy):
        yield from trial_variants(study)
        return
    if (own := study.analysis) is None:
        if study.is_weighted:
            yield ("as given", "supplied"), study
        return
    analyses = {"treatment" if own.dropout is None else "dropout": own}
    if own.treatments and own.dropout is not None:
        alone = compile_weights(own.spec.without_censoring(), own.cohort)
        analyses = {"treatment": alone, "treatment and dropout": own}
    for adjustment, analysis in analyses.items():
        for weights, calibrate in ((analysis.initial_kind, False), ("calibrated", True)):
            if analysis is own and calibrate == own.spec.calibrate:
                yield (adjustment, weights), study
            else:
                problem = replace(analysis.problem, calibrate=calibrate)
                yield (adjustment, weights), replace(analysis, problem=problem)


def _reweighted(study: Study, analysis: Analysis | TrialAnalysis) -> Study:
    if isinstance(analysis, TrialAnalysis):
        assert isinstance(study, TrialStudy)
        return reweighted(study, analysis)
    estimate = point_estimate(analysis.problem)
    if estimate.failures:
        refuse_failure(analysis, estimate)
    weights = row_weights(estimate, grid_places(analysis, study.rows))[0]
    return replace(study, weights=weights, analysis=analysis, estimate=estimate)


def compare_weightings(
    own: EstimatedMSM, inference: Inference, resampled: Resampled | None
) -> Comparison:
    study, results = own.study, {}
    plain = study.unweighted()
    for key, variant in [(("none", "unweighted"), plain), *_variants(study)]:
        label = "unweighted" if variant is plain else ", ".join(key)
        results[key] = (own, inference) if variant is study else None
        if variant is study:
            continue
        try:
            weighted = variant if isinstance(variant, Study) else _reweighted(study, variant)
            fitted = fit_outcome(own.outcome, weighted)
            if resampled is None:
                results[key] = fitted, fitted.sandwich(inference.cov_type)
            else:
                again = resample(fitted.pipeline(), resampled.plan, label)
                results[key] = fitted, again.inference(again.values[0])
        except CalmsmError as error:
            warn(NoEstimateWarning, f"The rows for {label!r} are left empty. {error}")
    return results


def comparison_table(own: EstimatedMSM, comparison: Comparison, alpha: float) -> pd.DataFrame:
    regressors, tables = own.outcome.regressors, []
    for (adjustment, weights), result in comparison.items():
        table = pd.DataFrame(
            {"adjustment": adjustment, "weights": weights, "term": regressors.labels}
        )
        if result is not None:
            table = table.join(
                result[1].linear(result[0].params, regressors.basis.transform, alpha)
            )
        tables.append(table)
    shown = ["adjustment", "weights", "term", "estimate", "se", "lower", "upper"]
    return pd.concat(tables, ignore_index=True)[shown]
