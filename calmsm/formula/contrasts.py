"""Coding a factor as columns. Contrasts other than the default come from formulaic."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from calmsm.arrays import Floats
from calmsm.formula.registry import Misuse, as_levels, builtin
from calmsm.messages import listing
from calmsm.panel.values import Level

_SPELLINGS = {
    "sum": ("Sum", "contr.sum"),
    "helmert": ("Helmert", "contr.helmert"),
    "diff": ("Diff", "contr.diff"),
    "poly": ("Poly", "contr.poly"),
    "SAS": ("contr.SAS",),
}
CONTRASTS = ("Treatment", "contr.treatment", *(n for names in _SPELLINGS.values() for n in names))


@dataclass(frozen=True)
class Contrast:
    kind: str
    reference: Any = None


@builtin("Treatment", "contr.treatment")
def _treatment(reference: Any = None, *, base: Any = None) -> Contrast:
    return Contrast("treatment", base if reference is None else reference)


def _register(kind: str) -> None:
    builtin(*_SPELLINGS[kind])(lambda: Contrast(kind))


for _kind in _SPELLINGS:
    _register(_kind)


def coding(
    levels: tuple[Level, ...], names: list[str], contrast: Any, reduced: bool
) -> tuple[Floats, list[str]]:
    """One row per column and one entry per level, and each column's suffix."""
    if not reduced:
        return np.eye(len(levels)), [f"[{name}]" for name in names]
    if contrast is None:
        if levels == (False, True) and isinstance(levels[0], bool):
            return np.array([[0.0, 1.0]]), [""]
        contrast = Contrast("treatment")
    if not isinstance(contrast, Contrast):
        raise Misuse(f"The contrasts must be one of {listing(CONTRASTS, 20, quote=False)}.")
    if contrast.kind == "treatment" or len(levels) < 2:
        base = _reference(levels, contrast.reference)
        suffixes = [f"[T.{name}]" for name in names[:base] + names[base + 1 :]]
        return np.delete(np.eye(len(levels)), base, axis=0), suffixes

    from formulaic.transforms.contrasts import ContrastsRegistry

    coder = getattr(ContrastsRegistry, contrast.kind)()
    matrix, pattern = coder.get_coding_matrix(names), coder.get_factor_format(names)
    return matrix.to_numpy().T, [pattern.format(name="", field=field) for field in matrix.columns]


def _reference(levels: tuple[Level, ...], reference: Any) -> int:
    if reference is None:
        return 0
    for spelling in (reference, *as_levels([reference])):
        if spelling in levels:
            return levels.index(spelling)
    raise Misuse(f"The reference {reference!r} is not one of the levels {listing(levels)}.")
