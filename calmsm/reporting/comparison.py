"""The estimates under each kind of weights, laid out as a paper's table of results."""

from typing import Any

import pandas as pd

from calmsm.analysis.msm.outcome import Outcome
from calmsm.analysis.trial.study import TrialStudy
from calmsm.analysis.weights.column_roles import role_of
from calmsm.errors import CalmsmError
from calmsm.formula.design import INTERCEPT, term_text
from calmsm.formula.evaluate import columns_in
from calmsm.messages import listing, suggestion
from calmsm.reporting.findings import Findings


def treatment_terms(outcome: Outcome) -> list[str]:
    """The coefficients that involve the treatment; if it is not known, all but the intercept."""
    study, layout, labels = outcome.study, outcome.regressors.layout, outcome.regressors.labels

    def is_treatment(name: str) -> bool:
        if isinstance(study, TrialStudy):
            return name in ("strategy", *columns_in([study.trial.cohort.treatment], study.table))
        return study.analysis is not None and role_of(study.analysis, name) == "treatment"

    terms = {
        term_text(term)
        for term in outcome.predictor.terms
        if any(map(is_treatment, columns_in(list(term), study.table)))
    }
    term_of = dict(zip(layout.labels, layout.terms))
    found = [label for label in labels if term_of.get(label) in terms]
    return found or [label for label in labels if label != INTERCEPT] or labels


def chosen_terms(outcome: Outcome, terms: Any) -> list[str]:
    if terms is None:
        return treatment_terms(outcome)
    labels = outcome.regressors.labels
    chosen = list(terms) if pd.api.types.is_list_like(terms) else [terms]
    for term in chosen or [""]:
        if term not in labels:
            raise CalmsmError(
                f"terms must list coefficients of the MSM, and {term!r} is none."
                f"{suggestion(str(term), labels)} Choose from {listing(labels, 20)}."
            )
    return list(dict.fromkeys(chosen))


def of_terms(table: pd.DataFrame, terms: list[str]) -> pd.DataFrame:
    """Each weighting's rows for these terms, in their order."""
    groups = table.groupby(["adjustment", "weights"], sort=False)
    parts = [rows.set_index("term", drop=False).loc[terms] for _, rows in groups]
    return pd.concat(parts, ignore_index=True)


def methods_of(table: pd.DataFrame) -> pd.Series:
    names = table["adjustment"] + ": " + table["weights"]
    return names.where(table["adjustment"] != "none", "unweighted")


def wide_comparison(
    table: pd.DataFrame, names: list[str], outcome: Outcome, exponentiate: bool, alpha: float
) -> Findings:
    """`table` is from `of_terms`, and `names` are the headings of its terms."""
    methods, labels = pd.Index(methods_of(table).unique(), name="weights"), table.attrs
    if len(set(names)) < len(names):
        raise CalmsmError("labels gives two terms the same name. Give each its own.")

    def spread(*statistics: str) -> pd.DataFrame:
        values = table[list(statistics)].to_numpy(float).reshape(len(methods), -1)
        return pd.DataFrame(values, methods, pd.MultiIndex.from_product([names, statistics]))

    # A standard error of the log would mislead beside a ratio.
    tables = {} if exponentiate else {"Estimate (standard error)": spread("estimate", "se")}
    tables[f"Estimate ({100 * (1 - alpha):g}% interval)"] = spread("estimate", "lower", "upper")
    facts = {
        "Formula": outcome.formula.text,
        "Estimates": f"{labels['quantity']}; {labels['direction']}",
        "Standard errors": labels["errors"],
        "Intervals": labels["intervals"],
    }
    notes = ["An empty row has no estimate."] * bool(table["estimate"].isna().any())
    if (outcome.study.survey != 1).any():
        notes.append("Every row has the survey weights, the unweighted one too.")
    return Findings("The MSM under each kind of weights", facts, tables, notes)
