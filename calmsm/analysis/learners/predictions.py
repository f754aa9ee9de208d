"""What a cross-fitted learner predicts."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from calmsm.analysis.new_rows import defined_on, evaluator_for
from calmsm.analysis.weights.submodel import Submodel
from calmsm.arrays import Floats, Ints
from calmsm.errors import CalmsmError
from calmsm.formula.evaluate import Evaluator
from calmsm.messages import choose
from calmsm.panel.frame import as_frame


@dataclass(frozen=True, eq=False)
class LearnerPredictions:
    """`submodels` are the steps of one formula. Without `levels`, the second's chance is given."""

    submodels: Sequence[Submodel]
    evaluator: Evaluator
    levels: Sequence[str] = ()

    def predict(self, data: Any, which: str) -> "pd.Series | pd.DataFrame":
        if choose("which", which, ("mean", "linear")) == "linear":
            raise CalmsmError("A learner has no linear predictor. which='mean' gives its chances.")
        evaluator, rows = self.evaluator, self.submodels[0].rows
        if data is not None:
            layouts = [model.regressors[0].layout for model in self.submodels]
            nodes = [node for layout in layouts for node in layout.predictor.variables]
            evaluator = evaluator_for(as_frame(data), evaluator, nodes)
            rows = np.arange(len(evaluator.table))
        table, probabilities = evaluator.table, self.probabilities(evaluator, rows)
        if not self.levels:
            return table.to_series(probabilities[1], rows, "predicted")
        columns = [table.to_series(each, rows, "predicted") for each in probabilities]
        return pd.DataFrame(np.column_stack(columns), table.frame.index, list(self.levels))

    def probabilities(self, evaluator: Evaluator, rows: Ints) -> Floats:
        """A row per level: out of fold on the fit's own rows, else the mean over the folds."""
        first, *later = (self._step(model, evaluator, rows) for model in self.submodels)
        probabilities = list(first)
        for step in later:
            probabilities += list(probabilities.pop() * step)
        return np.array(probabilities)

    def _step(self, model: Submodel, evaluator: Evaluator, rows: Ints) -> Floats:
        learner = model.learner
        assert learner is not None
        probabilities = np.full((learner.levels, len(rows)), np.nan)
        known = defined_on(model.regressors[0], self.evaluator, evaluator)[rows]
        features = learner.features(evaluator, rows[known])
        if evaluator is self.evaluator:
            probabilities[:, known] = learner.out_of_fold(
                features, evaluator.table.patient[rows[known]]
            )
        else:
            probabilities[:, known] = learner.averaged(features)
        return probabilities
