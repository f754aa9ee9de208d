"""Coding a factor as columns. Contrasts other than the default come from formulaic."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from calmsm import limits
from calmsm.arrays import Floats
from calmsm.formula.factors import keep_or_make_factor, make_factor, spelled
from calmsm.formula.registry import (
    BUILTINS,
    CallMemory,
    Misuse,
    as_tuple,
    builtin,
    learn,
    numbers,
    switch,
    whole,
)
from calmsm.messages import listing
from calmsm.panel.values import Factor, Level

CONTRASTS = (
    *("Treatment", "contr.treatment", "Sum", "contr.sum", "Helmert", "contr.helmert"),
    *("Diff", "contr.diff", "Poly", "contr.poly", "contr.SAS"),
)
# R's C() takes these bare names for contr.sum and the rest.
SHORT_NAMES = ("treatment", "sum", "helmert", "poly", "SAS")


@dataclass(frozen=True)
class ContrastCoding:
    """How a factor becomes columns. `kind` is formulaic's name for the contrasts."""

    kind: str
    # The number of levels that the call states, or the levels themselves.
    size: Any = None
    # The reference level, by its label as in Python, or by its position as in R.
    reference: Any = None
    position: Any = None
    scores: Any = None
    columns: int | None = None


def _only_contrasts(contrasts: Any) -> None:
    if not switch(contrasts, "contrasts"):
        raise Misuse("contrasts = FALSE is not supported. For a column for each level, add '- 1'.")


@builtin("Treatment")
def _patsy_treatment(reference: Any = None, *, base: Any = None) -> ContrastCoding:
    """Treatment contrasts whose reference is given by its label."""
    if reference is not None and base is not None:
        raise Misuse("Give reference or base, not both.")
    return ContrastCoding("treatment", reference=base if reference is None else reference)


@builtin("contr.treatment")
def _treatment(
    n: Any = None, base: Any = None, contrasts: Any = True, *, reference: Any = None
) -> ContrastCoding:
    """R's call starts with the number of levels. Without that, `base` is formulaic's: a label."""
    _only_contrasts(contrasts)
    if isinstance(n, str | bool) and base is None and reference is None:
        return _patsy_treatment(n)
    if n is None or reference is not None or isinstance(base, str):
        return replace(_patsy_treatment(reference, base=base), size=n)
    return ContrastCoding("treatment", n, position=base)


@builtin("Poly", "contr.poly")
def _polynomial(n: Any = None, scores: Any = None, contrasts: Any = True) -> ContrastCoding:
    _only_contrasts(contrasts)
    return ContrastCoding("poly", n, scores=scores)


def _register(kind: str, *names: str) -> None:
    """Offer contrasts that have no options of their own."""

    @builtin(*names)
    def contrast(n: Any = None, contrasts: Any = True) -> ContrastCoding:
        _only_contrasts(contrasts)
        return ContrastCoding(kind, n)


_register("sum", "Sum", "contr.sum")
_register("helmert", "Helmert", "contr.helmert")
_register("diff", "Diff", "contr.diff")
_register("SAS", "contr.SAS")


@builtin("C")
def _coded(
    state: CallMemory,
    object: Any,
    contrasts: Any = None,
    how_many: Any = None,
    *,
    levels: Any = None,
    base: Any = None,
    scores: Any = None,
) -> Factor:
    """C(): a factor with its contrasts, from the arguments of R, patsy or formulaic."""
    # patsy's third argument is the levels.
    if isinstance(how_many, tuple) and levels is None:
        levels = how_many
        how_many = None
    memory = state.setdefault("factor", {})
    if levels is None:
        factor = keep_or_make_factor(memory, object)
    else:
        factor = make_factor(memory, object, levels)
    if isinstance(contrasts, str) and contrasts in CONTRASTS:
        contrasts = BUILTINS[contrasts].function()
    if contrasts is None and how_many is None and base is None and scores is None:
        return replace(factor, contrasts=None)
    contrast = ContrastCoding("treatment") if contrasts is None else contrasts
    if not isinstance(contrast, ContrastCoding):
        raise Misuse(f"The contrasts must be one of {listing(CONTRASTS, 20, quote=False)}.")
    if base is not None:
        if contrast != ContrastCoding("treatment"):
            raise Misuse("base goes with a bare contr.treatment.")
        contrast = _treatment(float(len(factor.levels)), base)
    if scores is not None:
        if contrast != ContrastCoding("poly"):
            raise Misuse("scores goes with a bare contr.poly.")
        contrast = _polynomial(scores=scores)
    if how_many is not None:
        contrast = replace(contrast, columns=whole(how_many, "how.many", 1))
    return replace(factor, contrasts=learn(state, lambda: _settled(contrast, factor)))


def _settled(contrast: ContrastCoding, factor: Factor) -> ContrastCoding:
    """With the reference as one of the factor's own levels."""
    count = len(factor.levels)
    size = contrast.size
    reference = contrast.reference
    stated = len(size) if isinstance(size, tuple) else size
    if stated is not None and stated != count:
        # R would stop, so in contr.treatment(0) the number can only be a label.
        if contrast != ContrastCoding("treatment", stated) or stated not in factor.levels:
            raise Misuse(f"The contrasts are for {stated!r} levels, but the factor has {count}.")
        reference = stated
    if contrast.position is not None:
        reference = factor.levels[whole(contrast.position, "base", 1, count) - 1]
    elif reference is not None:
        (reference,) = spelled(factor, reference)
    return replace(contrast, reference=reference)


def coding(
    levels: tuple[Level, ...], names: list[str], contrast: ContrastCoding | None, reduced: bool
) -> tuple[Floats, list[str]]:
    """One row per column and one entry per level, and each column's suffix."""
    if not reduced:
        return np.eye(len(levels)), [f"[{name}]" for name in names]
    if contrast is None:
        if levels == (False, True) and isinstance(levels[0], bool):
            return np.array([[0.0, 1.0]]), [""]
        contrast = ContrastCoding("treatment")
    if contrast.kind == "treatment" or len(levels) < 2:
        reference = contrast.reference
        if reference not in (None, *levels):
            raise Misuse(f"The reference {reference!r} is not one of the levels {listing(levels)}.")
        base = 0 if reference is None else levels.index(reference)
        matrix = np.delete(np.eye(len(levels)), base, axis=0)
        suffixes = [f"[T.{name}]" for name in names[:base] + names[base + 1 :]]
    else:
        matrix, suffixes = _from_formulaic(contrast, names)
    return matrix[: contrast.columns], suffixes[: contrast.columns]


def _from_formulaic(contrast: ContrastCoding, names: list[str]) -> tuple[Floats, list[str]]:
    """The matrix and suffixes, as `coding` gives them, for all but treatment contrasts."""
    from formulaic.transforms.contrasts import ContrastsRegistry

    options = {}
    if contrast.kind == "poly":
        whole(len(names), "For polynomial contrasts, the levels", 2, limits.POLYNOMIAL_DEGREE + 1)
    if contrast.scores is not None:
        options["scores"] = numbers(contrast.scores).tolist()
        if not len(as_tuple(contrast.scores)) == len(set(options["scores"])) == len(names):
            raise Misuse(f"scores must be {len(names)} distinct numbers, one for each level.")
    coder = getattr(ContrastsRegistry, contrast.kind)(**options)
    matrix = coder.get_coding_matrix(names)
    pattern = coder.get_factor_format(names)
    return matrix.to_numpy().T, [pattern.format(name="", field=field) for field in matrix.columns]
