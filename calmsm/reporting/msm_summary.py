"""The summaries of a fitted MSM, of a pooled one, and of contrasts of their coefficients."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from calmsm.analysis.msm.course import other_causes, read_course
from calmsm.analysis.msm.outcome import Outcome
from calmsm.checks.adjustment import unadjusted_baseline_sums
from calmsm.display.summary import Summary
from calmsm.inference.hypotheses import Hypotheses
from calmsm.inference.resampling import Resampled
from calmsm.messages import counted, listing
from calmsm.reporting.table_labels import estimate_facts


def summarise_msm(
    outcome: Outcome,
    tables: list[pd.DataFrame],
    meaning: Mapping[Any, Any],
    resampled: Resampled | None,
) -> Summary:
    """`tables` has the coefficients of each cause, and `meaning` the `attrs` of the first."""
    is_cox = outcome.family == "cox"
    facts = {
        "Formula": outcome.formula.text,
        "Model": "Cox (Efron's ties)" if is_cox else f"{outcome.family} ({outcome.link})",
        "Weights": outcome.study.description,
        "Data": _size(outcome),
        **estimate_facts(meaning),
    }
    headings = ["Coefficients"]
    if outcome.competing is not None:
        headings.append(f"Competing event: {outcome.competing.response.name}")
        if outcome.competing.left_side[-1].formula == outcome.formula.text:
            facts["Formula"] = f"the right side of {outcome.formula.text}"
    notes = _notes(outcome)
    if resampled is not None and resampled.kind == "bootstrap":
        if resampled.failures:
            notes.append(resampled.describe_failures())
        notes.append("p-values compare the estimate over its bootstrap SE with the normal.")
    return Summary("Marginal structural model", facts, dict(zip(headings, tables)), notes)


def summarise_pooled(
    outcomes: list[Outcome], table: pd.DataFrame, meaning: Mapping[str, Any], is_constant: bool
) -> Summary:
    """`outcomes` has each data set's MSM, or nothing if other estimates were pooled."""
    facts = {}
    notes = ["fmi is the fraction of missing information."]
    if outcomes:
        facts["Formula"] = outcomes[0].formula.text
        facts["Model"] = f"{outcomes[0].family} ({outcomes[0].link})"
        facts["Estimates"] = estimate_facts(meaning)["Estimates"]
    facts["Standard errors"] = meaning["errors"]
    sizes = sorted({len(outcome.study.rows) for outcome in outcomes})
    if len(sizes) > 1:
        notes.append(f"The fits have from {sizes[0]:,} to {sizes[-1]:,} rows.")
    if is_constant:
        notes.append("The fits are all the same: no imputed value reaches the estimates.")
    return Summary("Pooled imputations", facts, {"Coefficients": table}, notes)


def summarise_contrasts(
    hypotheses: Hypotheses, table: pd.DataFrame, meaning: Mapping[str, Any], errors: str
) -> Summary:
    """`meaning` has the `attrs` of the table."""
    tested = (f"{name} = {null + 0:g}" for name, null in zip(hypotheses.names, hypotheses.null))
    facts = {"Tested": "; ".join(tested)}
    if "quantity" in meaning:
        facts["Estimates"] = meaning["quantity"]
    facts["Standard errors"] = errors
    facts["Intervals"] = meaning["intervals"]
    return Summary("Linear hypotheses", facts, {"Contrasts": table}, [])


def _size(outcome: Outcome) -> str:
    """The rows and patients, and the events if the outcome has any."""
    size = outcome.study.size
    values = outcome.response.values
    if (trials := outcome.model.trials) is not None:
        return f"{size}, {values @ trials:,.0f} events in {trials.sum():,.0f} trials"
    if outcome.competing is not None:
        others = counted(int(outcome.competing.response.values.sum()), "competing event")
        return f"{size}, {counted(int(values.sum()), 'event')}, {others}"
    if outcome.family in ("cox", "binomial") and outcome.is_binary:
        size += f", {counted(int(values.sum()), 'event')}"
    return size


def _notes(outcome: Outcome) -> list[str]:
    """What a reader must know to read the coefficients rightly."""
    notes = [*outcome.study.notes, *filter(None, (c.response.note for c in outcome.causes))]
    if aliased := outcome.regressors.aliased:
        notes.append(f"Aliased, and dropped: {listing(aliased, 50)}.")
    course = read_course(outcome)
    name = outcome.response.name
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
