"""A learner in place of a weight model's fit, cross-fitted by patient."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from calmsm.analysis.learners.arguments import Learners
from calmsm.analysis.learners.classifier import CrossFitted, fitted_copy, learner_name
from calmsm.analysis.weights.submodel import Submodel
from calmsm.arrays import Floats, Ints
from calmsm.errors import CalmsmError, DataError
from calmsm.formula.evaluate import Evaluator
from calmsm.messages import counted
from calmsm.panel.table import Table

_QUIET_SECONDS = 1.0


def with_learners(
    learners: Learners,
    models: Sequence[tuple[Submodel, Sequence[str]]],
    evaluator: Evaluator,
    survey: Floats | None,
) -> dict[str, Submodel]:
    """By name, the models that have a learner, with its chances.

    Each model comes with a description of each of its responses. `survey` has a weight for each
    of the table's patients.
    """
    from tqdm import tqdm

    # Where nobody drops out there is nothing to learn: every chance of staying is 1.
    chosen = [
        (model, levels)
        for model, levels in models
        if learners.of(model.role) is not None and np.ptp(model.regression.response) > 0
    ]
    new = [(model, levels) for model, levels in chosen if model.name not in learners.fitted]
    if new:
        place = _patient_order(evaluator.table)
        fold = _deal(len(place), learners)[place]
        options: dict[str, Any] = {"delay": _QUIET_SECONDS, "disable": not learners.progress}
        with tqdm(total=len(new) * learners.folds, desc="Learners", **options) as bar:
            run = _Run(learners, evaluator, place, fold, survey, bar)
            for model, levels in new:
                learners.fitted[model.name] = run.cross_fit(model, levels)
    found = {}
    for model, _ in chosen:
        learner, rows, probabilities = learners.fitted[model.name]
        own = np.empty_like(probabilities)
        own[:, np.argsort(model.rows)] = probabilities[:, np.argsort(rows)]
        found[model.name] = replace(model, learner=learner, learned=own)
    evaluator.forget_columns()
    return found


def _patient_order(table: Table) -> Ints:
    """Each patient's place: by id or, where there is none, by the values in their row."""
    size = len(table.ids)
    if table.id is not None:
        return np.arange(size)
    rank = np.zeros(size, dtype=np.int64)
    for name in table.names:
        # A column that cannot be sorted, or shares its name, just breaks no ties.
        with suppress(TypeError, CalmsmError):
            codes = pd.factorize(table.frame.find(name).series, sort=True)[0]
            rank = np.unique(rank * (size + 1) + codes + 1, return_inverse=True)[1]
        if rank.max() == size - 1:
            break
    return np.argsort(np.argsort(rank, kind="stable"))


def _deal(patients: int, learners: Learners) -> Ints:
    if learners.folds > patients:
        raise CalmsmError(
            f"folds={learners.folds:,} is more than the {counted(patients, 'patient')}. Use fewer."
        )
    return np.random.default_rng(learners.seed).permutation(patients) % learners.folds


@dataclass(frozen=True, eq=False)
class _Run:
    """`place`, `fold` and `survey` go by the table's patients."""

    learners: Learners
    evaluator: Evaluator
    place: Ints
    fold: Ints
    survey: Floats | None
    bar: Any

    def cross_fit(self, model: Submodel, levels: Sequence[str]) -> tuple[CrossFitted, Ints, Floats]:
        """The classifiers, and the table's rows with their chances."""
        table, learners, given = self.evaluator.table, self.learners, self.learners.of(model.role)
        # Some learners depend on the order of their rows.
        order = np.lexsort((model.rows, self.place[table.patient[model.rows]]))
        rows, response = model.rows[order], model.responses[order]
        patient, layout = table.patient[rows], model.regressors[0].layout
        description = (
            f"{learner_name(given)}, cross-fitted in {learners.folds:,} folds of patients "
            f"(seed {learners.seed})"
        )
        found = CrossFitted(model.name, description, layout, len(levels), self.fold, [])
        if not found.columns:
            raise CalmsmError(
                f"The {model.name} has no term for a learner to use. Add terms, or name the model "
                "that is to have the learner, as in learner={'denominator': ...}."
            )
        self._require_levels(model, rows, response, levels)
        features = found.features(self.evaluator, rows)
        for number in range(learners.folds):
            others = self.fold[patient] != number
            survey = None if self.survey is None else self.survey[patient[others]]
            seed = (learners.seed + number) % 2**32
            found.classifiers.append(
                fitted_copy(given, model.name, features[others], response[others], survey, seed)
            )
            self.bar.update()
        probabilities = found.out_of_fold(features, patient)
        _refuse_certainty(model, table, rows, response, probabilities)
        return found, rows, probabilities

    def _require_levels(
        self, model: Submodel, rows: Ints, response: Ints, levels: Sequence[str]
    ) -> None:
        table = self.evaluator.table
        for code, level in enumerate(levels):
            own = rows[response == code]
            if len(np.unique(self.fold[table.patient[own]])) < 2:
                raise DataError(
                    f"In the {model.name}, the level {level} occurs only on "
                    f"{table.describe(own)}, all in one fold, so the learner that predicts that "
                    "fold never sees it. Merge the level with another; or, if several patients "
                    "have it, use more folds or another seed; or leave this model without a "
                    "learner."
                )


def _refuse_certainty(
    model: Submodel, table: Table, rows: Ints, response: Ints, probabilities: Floats
) -> None:
    certain = ((probabilities <= 0) | (probabilities >= 1)).any(axis=0)
    if model.role.startswith("censoring"):
        # As under maximum likelihood, a group that never drops out just has a factor of 1.
        certain &= (response == 0) | (probabilities[1] < 0.5)
    if certain.any():
        raise DataError(
            f"For the {model.name}, the learner gives a chance of exactly 0 or 1 on "
            f"{table.describe(rows[certain])}, and a weight is the inverse of a chance. Make it "
            "smoother (larger leaves, more neighbours), or wrap it in CalibratedClassifierCV. If "
            "those rows really had no choice, positivity fails: leave those patients out, or for "
            "a treatment that never stops pass assignment='initiation'."
        )
