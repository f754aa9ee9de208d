"""The same MSM under no weights, and under each kind of weights."""

from collections.abc import Iterator

import pandas as pd

from calmsm.analysis.msm.fitting import EstimatedMSM, fit_outcome
from calmsm.analysis.study import Study, Weighting, source_of
from calmsm.arrays import Floats
from calmsm.errors import CalmsmError, NoEstimateWarning
from calmsm.inference.intervals import Inference
from calmsm.messages import warn

# (adjustment, weights) -> the coefficients and their inference, or None if they have no estimate
Comparison = dict[tuple[str, str], tuple[Floats, Inference] | None]


def _variants(study: Study) -> Iterator[tuple[tuple[str, str], Weighting | Study]]:
    """By adjustment and kind of weights. The Study stands for its own weights."""
    if (own := study.weighting) is None:
        if study.is_weighted:
            yield ("as given", "supplied"), study
        return
    adjustments = {"treatment" if study.treatments else "dropout": (own, study.source)}
    if study.treatments and study.dropout is not None and study.dropout.causes:
        models = [model for each in study.treatments for model in each.denominators]
        adjustments = {
            "treatment": (own.without_dropout(), source_of(None, models)),
            "treatment and dropout": (own, study.source),
        }
    for adjustment, (weighting, source) in adjustments.items():
        for name, calibrate in ((source, False), ("calibrated", True)):
            is_own = weighting is own and calibrate == study.spec.calibrate
            yield (adjustment, name), study if is_own else weighting.with_calibration(calibrate)


def compare_weightings(own: EstimatedMSM) -> Comparison:
    """Each with the fit's own kind of standard error, and on its resamples if it has any."""
    study = own.study
    plain = study.unweighted()
    results: Comparison = {}
    for key, variant in [(("none", "unweighted"), plain), *_variants(study)]:
        label = "unweighted" if variant is plain else ", ".join(key)
        results[key] = (own.params, own.inference) if variant is study else None
        if variant is study:
            continue
        try:
            weighted = variant if isinstance(variant, Study) else study.reweighted(variant)
            fitted = fit_outcome(own.outcome, weighted, own.cov_type)
            if own.resampled is not None:
                fitted = fitted.resample(own.resampled.plan, label)
            results[key] = fitted.params, fitted.inference
        except CalmsmError as error:
            warn(NoEstimateWarning, f"The rows for {label!r} are left empty. {error}")
    return results


def comparison_table(own: EstimatedMSM, comparison: Comparison, alpha: float) -> pd.DataFrame:
    regressors = own.outcome.regressors
    tables = []
    for (adjustment, weights), result in comparison.items():
        table = pd.DataFrame(
            {"adjustment": adjustment, "weights": weights, "term": regressors.labels}
        )
        if result is not None:
            params, inference = result
            table = table.join(inference.linear(params, regressors.basis.transform, alpha))
        tables.append(table)
    shown = ["adjustment", "weights", "term", "estimate", "se", "lower", "upper"]
    return pd.concat(tables, ignore_index=True)[shown]
