"""The fitted chance of each treatment level, on the rows where it was open to a patient."""

from typing import Any

import numpy as np

from calmsm.analysis.weights.compiler import Analysis
from calmsm.analysis.weights.treatment import CompiledTreatment
from calmsm.arrays import Floats
from calmsm.engine.weights import WeightEstimate
from calmsm.errors import CalmsmError
from calmsm.messages import choose
from calmsm.panel.columns import read_level
from calmsm.panel.values import level_text


def _chosen(analysis: Analysis, name: str | None) -> CompiledTreatment:
    if not analysis.treatments:
        raise CalmsmError("These weights have no treatment model, so there is no overlap to show.")
    treatments = {each.node.text: each for each in analysis.treatments}
    return treatments[
        choose("treatment", next(iter(treatments)) if name is None else name, treatments)
    ]


def fitted_probabilities(
    analysis: Analysis, estimate: WeightEstimate, level: Any, column: str | None = None
) -> tuple[dict[str, Floats], str]:
    """The values to compare, by group, and what they are."""
    treatment = _chosen(analysis, column)
    name, levels = treatment.node.text, treatment.response.levels
    if not levels:
        if level is not None:
            raise CalmsmError("level has no meaning for a continuous treatment.")
        model = treatment.steps[0].denominator
        mean = model.regression.predictors(estimate.fits[model.name].params)[0][0]
        ranked = model.regression.patterns.per_row(mean)[np.argsort(treatment.response.values)]
        thirds = (f"{third} third of {name}" for third in ("lowest", "middle", "highest"))
        return dict(zip(thirds, np.array_split(ranked, 3))), f"Fitted mean of {name}"

    is_stepwise = len(treatment.steps) > 1
    text = levels[1] if level is None else level_text(read_level(level) or 0.0)
    text = str(level) if str(level) in levels else text
    code = levels.index(choose("level", text, levels[int(is_stepwise) :]))
    model = treatment.steps[code - 1 if is_stepwise else 0].denominator
    wanted = 1 if is_stepwise else code
    probability = model.probabilities(estimate.fits)[wanted]
    has_it = model.regression.patterns.per_row(model.regression.response) == wanted
    event = f"{name} {'>=' if is_stepwise else '='} {text}"
    rest = f"{name} = {levels[code - 1]}" if is_stepwise or len(levels) == 2 else "other levels"
    given = f", given {name} >= {levels[code - 1]}" * (is_stepwise and code > 1)
    return {
        event: probability[has_it],
        rest: probability[~has_it],
    }, f"Fitted chance of {event}{given}"
