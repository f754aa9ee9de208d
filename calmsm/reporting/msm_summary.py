"""The summary of a fitted MSM."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from calmsm.analysis.msm.course import read_course
from calmsm.analysis.msm.other_causes import other_causes
from calmsm.analysis.msm.outcome import Outcome
from calmsm.checks.msm_warnings import unadjusted_baseline_sums
from calmsm.inference.intervals import Inference
from calmsm.inference.resampling import Resampled
from calmsm.messages import counted, listing
from calmsm.reporting.findings import Findings
from calmsm.reporting.table_labels import RATIOS


def shown_coefficients(
    table: pd.DataFrame, outcome: Outcome, inference: Inference, exponentiate: bool, alpha: float
) -> pd.DataFrame:
    """A labelled table, under the headings that a reader sees."""
    level = f"{100 * (1 - alpha):g}%"
    statistic = "z" if inference.degrees_of_freedom is None else "t"
    names = {"statistic": statistic, "lower": f"lower {level}", "upper": f"upper {level}"}
    if exponentiate:
        ratio = RATIOS.get((outcome.family, outcome.link), "exp(estimate)")
        names.update(estimate=ratio, se="se of log")
    return table.rename(columns=names)


def summarise_msm(
    outcome: Outcome,
    tables: list[pd.DataFrame],
    labels: Mapping[Any, Any],
    resampled: Resampled | None,
) -> Findings:
    """`tables` has the coefficients of each cause, and `labels` the `attrs` of the first."""
    is_cox = outcome.family == "cox"
    facts = {
        "Formula": outcome.formula.text,
        "Model": "Cox (Efron's ties)" if is_cox else f"{outcome.family} ({outcome.link})",
        "Weights": outcome.study.description,
        "Data": _size(outcome),
        "Estimates": f"{labels['quantity']}; {labels['direction']}",
        "Standard errors": labels["errors"],
        "Intervals": labels["intervals"],
    }
    headings = ["Coefficients"]
    if outcome.competing is not None:
        headings.append(f"Competing event: {outcome.competing.response.name}")
        if outcome.competing.left_side[-1].formula == outcome.formula.text:
            facts["Formula"] = f"the right side of {outcome.formula.text}"
    notes = _notes(outcome)
    if resampled is not None and resampled.kind == "bootstrap":
        notes += [resampled.describe_failures()] * bool(resampled.failures)
        notes.append("p-values compare the estimate over its bootstrap SE with the normal.")
    shown = {heading: table.rename_axis("term") for heading, table in zip(headings, tables)}
    return Findings("Marginal structural model", facts, shown, notes)


def _size(outcome: Outcome) -> str:
    size, values = outcome.study.size, outcome.response.values
    if (trials := outcome.model.trials) is not None:
        return f"{size}, {values @ trials:,.0f} events in {trials.sum():,.0f} trials"
    if outcome.competing is not None:
        others = counted(int(outcome.competing.response.values.sum()), "competing event")
        return f"{size}, {counted(int(values.sum()), 'event')}, {others}"
    if outcome.family in ("cox", "binomial") and outcome.is_binary:
        size += f", {counted(int(values.sum()), 'event')}"
    return size


def _notes(outcome: Outcome) -> list[str]:
    notes = [*outcome.study.notes, *filter(None, (c.response.note for c in outcome.causes))]
    if aliased := outcome.regressors.aliased:
        notes.append(f"Aliased, and dropped: {listing(aliased, 50)}.")
    course, name = read_course(outcome), outcome.response.name
    if outcome.family == "cox" and course.stray.any():
        notes.append(f"Follow-up goes on after {name!r}: the ratios compare rates of all events.")
    if course.pattern == "lasting":
        notes.append(
            f"{name!r} stays 1 once it is 1, so the model is of having had it by each visit, and "
            "not of its hazard."
        )
    if course.pattern in ("event", "survival") and (finding := other_causes(outcome, course)):
        notes.append(f"{finding} The estimates are then cause-specific; see competing=.")
    if sums := unadjusted_baseline_sums(outcome):
        notes.append(
            f"{listing(sums, quote=False)}: treatment at or before baseline is counted, and no "
            "weight adjusts for it. Unless it was randomised, use start= to count from the first "
            "follow-up visit, and adjust for baseline treatment with at()."
        )
    return notes
