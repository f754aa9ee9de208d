"""A learner's probabilities against what was observed. Maximum likelihood needs no such check."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from calmsm.analysis.study import Study
from calmsm.analysis.weights.submodel import Submodel
from calmsm.arrays import Floats, Ints
from calmsm.errors import LearnerWarning
from calmsm.messages import warn

# A gap must pass a margin by this many standard errors. The margins are in standard deviations of
# the response, like a standardised difference: no learner is exactly right in a large cohort.
_STANDARD_ERRORS = 3
_MARGIN_OVERALL = 0.05
_MARGIN_IN_A_FIFTH = 0.35
_MOST_ROWS = 100_000


class _Gap(NamedTuple):
    """Some rows of a model, their mean probability of a response, and its observed rate."""

    places: Ints
    predicted: float
    observed: float


def miscalibrated_learner(study: Study) -> None:
    """Class weights, resampling and some boosting make predict_proba a score, no probability."""
    table = study.cohort.table
    for model in study.submodels:
        if model.learner is None:
            continue
        for level, gap in _gaps(study, model):
            warn(
                LearnerWarning,
                f"In the {model.name}, the learner's probabilities do not match the data. On "
                f"{table.describe(model.rows[gap.places])}, it gives {level} a mean probability of "
                f"{gap.predicted:.3g}, but the observed rate is {gap.observed:.3g}. Weights are "
                "the inverses of these probabilities, so they leave bias. If the learner has "
                "class_weight or resamples the classes, remove that. Otherwise choose one that is "
                "smoother if it overfits, or less penalised if its probabilities hardly vary.",
            )
            break


def _gaps(study: Study, model: Submodel) -> Iterator[tuple[str, _Gap]]:
    """Those beyond noise: over all the rows, then in each fifth by predicted probability."""
    assert model.learner is not None and model.learned is not None
    patient = study.cohort.table.patient[model.rows]
    sample = np.flatnonzero(patient % -(-len(patient) // _MOST_ROWS) == 0)
    patient = patient[sample]
    survey = study.survey_of(patient)
    responses = model.responses[sample]
    levels = list(enumerate(model.learner.levels))
    if len(levels) == 2:
        # The two say the same, and the rarer is easier to read.
        levels = [levels[int(responses.mean() <= 0.5)]]
    for code, level in levels:
        predicted = model.learned[code, sample]
        observed = 1.0 * (responses == code)
        rate = np.average(observed, weights=survey)
        scale = np.sqrt(rate * (1 - rate))
        fifth = _fifths(predicted, model.learner.fold[patient])
        parts = [(np.arange(len(sample)), _MARGIN_OVERALL)]
        parts += [(np.flatnonzero(fifth == each), _MARGIN_IN_A_FIFTH) for each in np.unique(fifth)]
        for own, margin in parts:
            share = survey[own] / survey[own].sum()
            gap = _Gap(sample[own], share @ predicted[own], share @ observed[own])
            error = _standard_error(share, predicted[own], observed[own], patient[own])
            if abs(gap.observed - gap.predicted) > margin * scale + _STANDARD_ERRORS * error:
                yield level, gap


def _fifths(predicted: Floats, fold: Ints) -> Ints:
    """Within each fold, since a timid learner's folds differ more than its patients do."""
    fifth = np.empty(len(fold), dtype=int)
    for number in np.unique(fold):
        own = predicted[fold == number]
        fifth[fold == number] = np.searchsorted(np.quantile(own, [0.2, 0.4, 0.6, 0.8]), own)
    return fifth


def _standard_error(share: Floats, predicted: Floats, observed: Floats, patient: Ints) -> float:
    """Of the mean residual: binomial, or robust by patient if that is larger."""
    residuals = observed - predicted
    totals = np.bincount(patient, share * (residuals - share @ residuals))
    return float(np.sqrt(max(share**2 @ (predicted * (1 - predicted)), totals @ totals)))
