"""The summary of a fitted MSM."""

import numpy as np
import pandas as pd

from calmsm.analysis.inference import COV_TYPES
from calmsm.analysis.msm.outcome import Outcome
from calmsm.analysis.resampling import Resampled
from calmsm.diagnostics.findings import Findings
from calmsm.diagnostics.msm_warnings import unadjusted_baseline_sums
from calmsm.messages import check_flag, counted, listing

_RATIOS = {
    ("binomial", "logit"): "odds ratio",
    ("binomial", "log"): "risk ratio",
    ("binomial", "cloglog"): "hazard ratio",
    ("poisson", "log"): "rate ratio",
    ("cox", "log"): "hazard ratio",
}


def exponentiated(table: pd.DataFrame, exponentiate: bool) -> pd.DataFrame:
    if not check_flag("exponentiate", exponentiate):
        return table
    with np.errstate(over="ignore"):
        return table.assign(**{n: np.exp(table[n]) for n in ("estimate", "lower", "upper")})


def shown_coefficients(
    table: pd.DataFrame, outcome: Outcome, exponentiate: bool, alpha: float
) -> pd.DataFrame:
    level = f"{100 * (1 - alpha):g}%"
    names = {"statistic": "z", "lower": f"lower {level}", "upper": f"upper {level}"}
    if exponentiate:
        ratio = _RATIOS.get((outcome.family, outcome.link), "exp(estimate)")
        names.update(estimate=ratio, se="se of log")
    return exponentiated(table, exponentiate).rename(columns=names)


def describe_errors(outcome: Outcome, cov_type: str, resampled: Resampled | None) -> str:
    unit = outcome.sample.unit(outcome.predictor)
    if resampled is None:
        return COV_TYPES[cov_type].format(unit)
    return resampled.describe(unit, outcome.sample.refit)


def summarise_msm(
    outcome: Outcome,
    table: pd.DataFrame,
    errors: str,
    resampled: Resampled | None,
    exponentiate: bool,
    alpha: float,
) -> Findings:
    sample, response = outcome.sample, outcome.response
    size = f"{counted(len(sample.rows), 'row')} of "
    size += counted(len(np.unique(outcome.model.patient)), "patient")
    if outcome.family in ("cox", "binomial") and np.isin(response.values, (0, 1)).all():
        size += f", {counted(int(response.values.sum()), 'event')}"
    is_cox = outcome.family == "cox"
    facts = {
        "Formula": outcome.formula.text,
        "Model": "Cox (Efron's ties)" if is_cox else f"{outcome.family} ({outcome.link})",
        "Weights": sample.description,
        "Data": size,
        "Standard errors": errors,
    }
    notes = [*sample.notes, *filter(None, [response.note])]
    if aliased := outcome.regressors.aliased:
        notes.append(f"Aliased, and dropped: {listing(aliased, 50)}.")
    if sums := unadjusted_baseline_sums(outcome):
        notes.append(
            f"{listing(sums, quote=False)}: treatment at or before baseline is counted, and no "
            "weight adjusts for it. Unless it was randomised, use start= to count from the first "
            "follow-up visit, and adjust for baseline treatment with at()."
        )
    if resampled is not None and resampled.kind == "bootstrap":
        notes += [resampled.describe_failures()] * bool(resampled.failures)
        notes.append("p-values compare the estimate over its bootstrap SE with the normal.")
    shown = shown_coefficients(table, outcome, exponentiate, alpha).rename_axis("term")
    return Findings("Marginal structural model", facts, {"Coefficients": shown}, notes)
