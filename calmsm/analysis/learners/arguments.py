"""The learner, folds and seed arguments, checked."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from calmsm.errors import CalmsmError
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
        return self.by_role.get(role.partition(": ")[0])


def read_learners(
    learner: Any, folds: Any, seed: Any, progress: Any, **formulas: Any
) -> Learners | None:
    """`formulas` are the denominator and censoring arguments, as they were given."""
    folds, progress = check_count("folds", folds, 2), check_flag("progress", progress)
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
    present = [role for role in _ROLES if formulas[role] is not None]
    chosen = _named(learner, present) if isinstance(learner, Mapping) else None
    copies = {}
    for role, each in (chosen or dict.fromkeys(present, learner)).items():
        _require_classifier(each)
        copies[role] = clone(each, safe=False)
    if seed is None or isinstance(seed, np.random.Generator):
        seed = np.random.default_rng(seed).integers(2**32)
    return Learners(copies, folds, check_count("seed", seed, 0), progress)


def _named(learner: Mapping[Any, Any], present: list[str]) -> dict[str, Any]:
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
