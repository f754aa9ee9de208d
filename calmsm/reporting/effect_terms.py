"""Which of an MSM's coefficients a plot of effects shows."""

from collections.abc import Sequence

from calmsm.analysis.msm.outcome import Outcome
from calmsm.analysis.weights.column_roles import role_of
from calmsm.analysis.weights.compiler import Analysis
from calmsm.errors import CalmsmError
from calmsm.formula.design import INTERCEPT, term_text
from calmsm.formula.evaluate import columns_in
from calmsm.messages import choose


def effect_terms(
    outcome: Outcome, analysis: Analysis, chosen: str | Sequence[str] | None
) -> list[str]:
    """By default those that hold a treatment; if none is recognised, all but the intercept."""
    regressors, table = outcome.regressors, analysis.follow.table
    if chosen is not None:
        names = list(chosen) if isinstance(chosen, list | tuple) else [chosen]
        if not names:
            raise CalmsmError("terms is an empty list. Name a coefficient, or leave it out.")
        return list(dict.fromkeys(choose("terms", name, regressors.labels) for name in names))
    treated = {
        term_text(term)
        for term in outcome.predictor.terms
        if any(role_of(analysis, name) == "treatment" for name in columns_in([*term], table))
    }
    layout, kept = regressors.layout, regressors.basis.kept
    effects = [layout.labels[column] for column in kept if layout.terms[column] in treated]
    return effects or [label for label in regressors.labels if label != INTERCEPT] or [INTERCEPT]
