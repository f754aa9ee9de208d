"""Copies of a user's classifier, each fitted without one fold of the patients."""

import inspect
from dataclasses import dataclass
from typing import Any

import numpy as np

from calmsm.arrays import Floats, Ints
from calmsm.errors import CalmsmError
from calmsm.formula.design import Layout
from calmsm.formula.evaluate import Evaluator


@dataclass(frozen=True, eq=False)
class CrossFitted:
    """`classifiers[k]` never saw the patients whose `fold` is k. Chances have a row per level."""

    name: str
    description: str
    layout: Layout
    levels: int
    fold: Ints
    classifiers: list[Any]

    @property
    def columns(self) -> list[str]:
        return self.layout.labels[self.layout.predictor.intercept :]

    def features(self, evaluator: Evaluator, rows: Ints) -> Floats:
        design = self.layout.build(evaluator, rows)
        return np.ascontiguousarray(design[self.layout.predictor.intercept :].T)

    def out_of_fold(self, features: Floats, patient: Ints) -> Floats:
        probabilities = np.empty((self.levels, len(features)))
        for number, classifier in enumerate(self.classifiers):
            own = self.fold[patient] == number
            probabilities[:, own] = self._probabilities(classifier, features[own])
        return probabilities

    def averaged(self, features: Floats) -> Floats:
        return np.mean([self._probabilities(each, features) for each in self.classifiers], axis=0)

    def _probabilities(self, classifier: Any, features: Floats) -> Floats:
        if not len(features):
            return np.empty((self.levels, 0))
        probabilities = np.asarray(classifier.predict_proba(features), dtype=float)
        is_shaped = probabilities.shape == (len(features), self.levels)
        if not (
            is_shaped
            and (probabilities >= 0).all()
            and np.allclose(probabilities.sum(1), 1, atol=1e-4)
        ):
            raise CalmsmError(
                f"For the {self.name}, the learner's predict_proba did not give each row "
                f"{self.levels} chances that sum to 1. Check the learner on these columns."
            )
        return probabilities.T[np.argsort(getattr(classifier, "classes_", np.arange(self.levels)))]


def learner_name(learner: Any) -> str:
    steps = [step for _, step in getattr(learner, "steps", ()) if hasattr(step, "fit")]
    return type(learner).__name__ + (f"({', '.join(map(learner_name, steps))})" if steps else "")


def fitted_copy(
    learner: Any, name: str, features: Floats, response: Ints, survey: Floats | None, seed: int
) -> Any:
    from sklearn.base import clone

    copy = clone(learner, safe=False)
    if hasattr(copy, "get_params"):
        settings = copy.get_params(deep=True).items()
        unseeded = [k for k, v in settings if k.split("__")[-1] == "random_state" and v is None]
        if unseeded:
            copy.set_params(**dict.fromkeys(unseeded, seed))
    options = {} if survey is None else {_weight_keyword(copy): survey / survey.mean()}
    try:
        copy.fit(features, response, **options)
    except (ValueError, TypeError) as error:
        raise CalmsmError(
            f"The learner {learner_name(learner)} could not fit the {name}, whose columns it gets "
            f"as an array of {len(features):,} by {features.shape[1]:,}. It says: {error}"
        ) from error
    return copy


def _weight_keyword(learner: Any) -> str:
    """The argument of `fit` that takes a weight for each row."""
    if hasattr(learner, "steps"):
        name, last = learner.steps[-1]
        return f"{name}__{_weight_keyword(last)}"
    if "sample_weight" in inspect.signature(learner.fit).parameters:
        return "sample_weight"
    # A search over settings hands its arguments on.
    if hasattr(learner, "refit") and hasattr(learner, "estimator"):
        return _weight_keyword(learner.estimator)
    raise CalmsmError(
        f"The learner {type(learner).__name__} takes no sample_weight, so it cannot use the survey "
        "weights. Choose one that does, such as HistGradientBoostingClassifier."
    )
