"""A user's classifier: its arguments, and its copies, each fitted without one fold of patients."""

import inspect
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from calmsm.arrays import Floats, Ints
from calmsm.errors import CalmsmError
from calmsm.formula.design import Layout
from calmsm.formula.evaluate import Evaluator
from calmsm.messages import check_count, check_flag, listing, suggestion

DEFAULT_FOLDS = 5
_ROLES = ("denominator", "censoring")


class MissingExtra(CalmsmError, ImportError):
    """An optional dependency is not installed."""


@dataclass(frozen=True, eq=False)
class Learners:
    """`by_role` has a copy of the user's classifier for "denominator", "censoring", or both."""

    by_role: dict[str, Any]
    folds: int
    seed: int
    progress: bool
    # By the model's name, so that the same cohort compiled again needs no second fit.
    fitted: dict[str, Any] = field(default_factory=dict)

    def of(self, role: str) -> Any:
        """The classifier for the model of this argument, or None."""
        return self.by_role.get(role.partition(": ")[0])


def read_learners(
    learner: Any, folds: Any, seed: Any, progress: Any, denominator: Any, censoring: Any
) -> Learners | None:
    """From the arguments of the same names, as they were given."""
    folds = check_count("folds", folds, 2)
    progress = check_flag("progress", progress)
    if learner is None:
        if seed is not None or folds != DEFAULT_FOLDS:
            given = "folds" if seed is None else "seed"
            raise CalmsmError(f"{given} has no effect without learner. Give both, or neither.")
        return None
    try:
        from sklearn.base import clone
    except ImportError:
        raise MissingExtra(
            'learner needs scikit-learn. Install it with: pip install "calmsm[learners]"'
        ) from None
    present = [role for role, given in zip(_ROLES, (denominator, censoring)) if given is not None]
    chosen = _named(learner, present) if isinstance(learner, Mapping) else None
    copies = {}
    for role, each in (chosen or dict.fromkeys(present, learner)).items():
        _require_classifier(each)
        copies[role] = clone(each, safe=False)
    if seed is None or isinstance(seed, np.random.Generator):
        seed = np.random.default_rng(seed).integers(2**32)
    return Learners(copies, folds, check_count("seed", seed, 0), progress)


def _named(learner: Mapping[Any, Any], present: list[str]) -> dict[str, Any]:
    """The classifiers of a dict, each of which must have its formula."""
    for name in (name for name in learner if name not in _ROLES):
        raise CalmsmError(
            f"learner has the key {name!r}; the keys are {listing(_ROLES)}."
            + suggestion(str(name), _ROLES)
        )
    chosen = {role: each for role, each in learner.items() if each is not None}
    if not chosen:
        raise CalmsmError(f"learner names no classifier. Give one for any of {listing(_ROLES)}.")
    for role in (role for role in chosen if role not in present):
        raise CalmsmError(
            f"learner[{role!r}] has no effect without the {role} formula, whose columns it takes. "
            "Give both, or neither."
        )
    return chosen


def _require_classifier(learner: Any) -> None:
    if isinstance(learner, type):
        raise CalmsmError(f"learner must be an object, not a class: write {learner.__name__}().")
    name = type(learner).__name__
    if not hasattr(learner, "fit"):
        raise CalmsmError(
            "learner must be a scikit-learn classifier, with fit and predict_proba, such as "
            f"HistGradientBoostingClassifier(); got a {name}."
        )
    if not hasattr(learner, "predict_proba"):
        raise CalmsmError(
            f"The learner {name} has no predict_proba, and weights need chances. Use a classifier "
            "that has it; one that gives only scores can be wrapped in scikit-learn's "
            "CalibratedClassifierCV."
        )


@dataclass(frozen=True, eq=False)
class CrossFitted:
    """`classifiers[k]` never saw the patients whose `fold` is k. Results have a row per level."""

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
        """The formula's columns without the intercept, as (rows, columns)."""
        design = self.layout.build(evaluator, rows)
        return np.ascontiguousarray(design[self.layout.predictor.intercept :].T)

    def out_of_fold(self, features: Floats, patient: Ints) -> Floats:
        """Each row's probabilities, from the classifier that never saw its patient."""
        probabilities = np.empty((self.levels, len(features)))
        for number, classifier in enumerate(self.classifiers):
            own = self.fold[patient] == number
            probabilities[:, own] = self._probabilities(classifier, features[own])
        return probabilities

    def averaged(self, features: Floats) -> Floats:
        """For new patients: the mean of the classifiers' probabilities."""
        return np.mean([self._probabilities(each, features) for each in self.classifiers], axis=0)

    def _probabilities(self, classifier: Any, features: Floats) -> Floats:
        """One classifier's, checked, in the order of the response's codes."""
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
    """Its class, and in brackets the steps of a pipeline."""
    steps = [step for _, step in getattr(learner, "steps", ()) if hasattr(step, "fit")]
    return type(learner).__name__ + (f"({', '.join(map(learner_name, steps))})" if steps else "")


def fitted_copy(
    learner: Any, name: str, features: Floats, response: Ints, survey: Floats | None, seed: int
) -> Any:
    """A fitted copy, in which `seed` sets any random_state that is None."""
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
