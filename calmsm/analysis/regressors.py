"""A model's terms as orthonormal columns, and the way back to the user's coefficients."""

from dataclasses import dataclass, replace

import numpy as np

from calmsm.arrays import Floats, Ints
from calmsm.formula.design import INTERCEPT, Layout, build_design
from calmsm.formula.evaluate import Evaluator
from calmsm.formula.terms import Predictor
from calmsm.models.basis import Basis, orthonormal_basis


@dataclass(frozen=True, eq=False)
class Regressors:
    """One linear predictor. `name` tells it from the model's others, if there are any."""

    layout: Layout
    basis: Basis
    name: str = ""

    @property
    def labels(self) -> list[str]:
        return [self.layout.labels[column] for column in self.basis.kept]

    @property
    def named_labels(self) -> list[str]:
        return [self._named(label) for label in self.labels]

    @property
    def aliased(self) -> list[str]:
        kept = {INTERCEPT, *self.labels}
        dropped = [label for label in self.layout.labels if label not in kept]
        return [self._named(label) for label in dropped + self.layout.empty]

    def _named(self, label: str) -> str:
        return f"{self.name}: {label}" if self.name else label

    def released(self) -> "Regressors":
        """Without the columns' values, once a model holds them."""
        return replace(self, basis=replace(self.basis, values=np.empty((len(self.basis), 0))))

    def effects(self, direction: Floats) -> Floats:
        """How far each of the user's columns moves the predictor, along a direction."""
        loadings = self.basis.loadings[:, self.basis.kept]
        centred = self.labels[:1] == [INTERCEPT]
        sizes = np.linalg.norm(loadings[int(centred) :], axis=0)
        sizes[: int(centred)] = 1
        return (self.basis.transform @ direction) * sizes

    def leading_terms(self, direction: Floats) -> list[str]:
        """The columns that account for a direction, the largest first."""
        size = np.abs(np.nan_to_num(self.effects(direction)))
        size[np.array(self.labels) == INTERCEPT] *= 1e-6
        order = np.argsort(-size, kind="stable")
        return [self.labels[column] for column in order if size[column] >= 0.05 * size.max()]


def build_regressors(
    predictor: Predictor,
    evaluator: Evaluator,
    rows: Ints,
    role: str,
    *,
    fitted: Ints | None = None,
    intercept: bool = True,
    layout: Layout | None = None,
) -> Regressors:
    """`fitted` picks the rows in the fit. Without `intercept`, the model has its own constant."""
    predictor = predictor if intercept else replace(predictor, intercept=True)
    layout, design = build_design(predictor, evaluator, rows, role, layout)
    basis = orthonormal_basis(design, fitted)
    return Regressors(layout, basis if intercept else basis.without_intercept())
