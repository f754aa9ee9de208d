"""Which of an MSM's coefficients are shown as effects."""

from typing import Any

import pandas as pd

from calmsm.analysis.column_roles import role_of
from calmsm.analysis.msm.outcome import Outcome
from calmsm.errors import CalmsmError
from calmsm.formula.design import INTERCEPT, term_text
from calmsm.formula.evaluate import columns_in
from calmsm.messages import listing, suggestion


def effect_terms(outcome: Outcome) -> list[str]:
    """The coefficients that involve the treatment; if it is not known, all but the intercept."""
    study = outcome.study
    layout = outcome.regressors.layout
    labels = outcome.regressors.labels

    terms = {
        term_text(term)
        for term in outcome.predictor.terms
        if study.treatments
        and any(role_of(study, name) == "treatment" for name in columns_in(list(term), study.table))
    }
    term_of = dict(zip(layout.labels, layout.terms))
    found = [label for label in labels if term_of.get(label) in terms]
    return found or [label for label in labels if label != INTERCEPT] or labels


def chosen_terms(terms: Any, known: list[Any]) -> list[Any]:
    """Read the argument `terms`: one of the `known` coefficients, or a list of them."""
    chosen = list(terms) if pd.api.types.is_list_like(terms) else [terms]
    if not chosen:
        raise CalmsmError("terms is an empty list. Name a coefficient, or leave it out.")
    for term in chosen:
        if term not in known:
            raise CalmsmError(
                f"terms must list coefficients, and {term!r} is none."
                f"{suggestion(str(term), known)} Choose from {listing(known, 20)}."
            )
    return list(dict.fromkeys(chosen))
