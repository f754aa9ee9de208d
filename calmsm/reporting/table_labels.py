"""Words for what an MSM's tables hold, and for how their intervals were made."""

import numpy as np
import pandas as pd

from calmsm.analysis.msm.course import read_course
from calmsm.analysis.msm.outcome import Outcome
from calmsm.inference.intervals import COV_TYPES, Inference
from calmsm.inference.resampling import Resampled
from calmsm.messages import check_flag

RATIOS = {
    ("binomial", "logit"): "odds ratio",
    ("binomial", "log"): "risk ratio",
    ("binomial", "cloglog"): "hazard ratio",
    ("poisson", "log"): "rate ratio",
    ("gaussian", "log"): "ratio of means",
    ("gamma", "log"): "ratio of means",
    ("cox", "log"): "hazard ratio",
}
_DIFFERENCES = {"binomial": "risk difference", "poisson": "rate difference"}


def exponentiated(table: pd.DataFrame, exponentiate: bool) -> pd.DataFrame:
    if not check_flag("exponentiate", exponentiate):
        return table
    with np.errstate(over="ignore"):
        return table.assign(**{n: np.exp(table[n]) for n in ("estimate", "lower", "upper")})


def describe_coefficients(outcome: Outcome, exponentiate: bool) -> str:
    if ratio := RATIOS.get((outcome.family, outcome.link)):
        measure = ratio if exponentiate else f"log {ratio}"
    else:
        measure = f"difference on the {outcome.link} scale"
        if outcome.link == "identity":
            measure = _DIFFERENCES.get(outcome.family, "mean difference")
        measure = f"exp({measure})" if exponentiate else measure
    text = f"{measure} for {outcome.response.name}"
    if outcome.family != "cox" and read_course(outcome).pattern in ("event", "survival"):
        text += " at a visit, among those still at risk"
    return f"cause-specific {text}" if outcome.competing else text


def describe_errors(outcome: Outcome, cov_type: str, resampled: Resampled | None) -> str:
    unit = outcome.study.unit(outcome.predictor)
    if resampled is None:
        analysis = outcome.study.analysis
        is_held = cov_type == "stacked" and analysis is not None and analysis.has_learner
        return COV_TYPES[cov_type].format(unit) + "; the learner's chances are held fixed" * is_held
    return resampled.describe(unit, outcome.study.refit)


def describe_intervals(inference: Inference, alpha: float) -> str:
    level = f"{100 * (1 - alpha):g}%"
    if inference.draws is not None:
        return f"{level}, percentiles of the replicates"
    if inference.degrees_of_freedom is not None:
        return f"{level}, from t on {inference.degrees_of_freedom:,} degrees of freedom"
    return f"{level}, from the normal distribution"


def describe_curve_intervals(inference: Inference, alpha: float, scale: str) -> str:
    text = describe_intervals(inference, alpha)
    if inference.draws is None and scale != "identity":
        text += f", on the {scale} scale"
    if inference.cov_type in COV_TYPES:
        text += "; delta method, with the cohort's baseline covariates taken as fixed"
    return text


def labelled(
    table: pd.DataFrame, outcome: Outcome, exponentiate: bool, errors: str, intervals: str
) -> pd.DataFrame:
    """A table of coefficients on the scale that was asked for, which its `attrs` describe."""
    table = exponentiated(table, exponentiate)
    table.attrs = {
        "quantity": describe_coefficients(outcome, exponentiate),
        "direction": "one unit more of a term, or a level against its reference",
        "errors": errors + "; of the estimate before exp()" * bool(exponentiate),
        "intervals": intervals,
    }
    return table
