"""Functions of text. They work on a column's distinct labels."""

from collections.abc import Callable
from typing import Any

from calmsm import limits
from calmsm.arrays import Ints
from calmsm.formula.registry import Misuse, builtin, elementwise, text, vector, whole
from calmsm.panel.collation import collation_key
from calmsm.panel.values import Column, Factor, Level, as_factor, level_text, logical, sorted_levels


def r_text(level: Level) -> str:
    return str(level).upper() if isinstance(level, bool) else level_text(level)


def labelled(codes: Ints, names: list[str]) -> Factor:
    """A column of text, from codes into names that may repeat."""
    return Factor(codes, tuple(names), is_text=True).with_levels(sorted_levels(names))


def _few_labels(x: Any) -> Factor:
    factor = as_factor(vector(x))
    if len(factor.levels) > limits.LABELS:
        raise Misuse(
            f"This has {len(factor.levels):,} distinct values; the limit is {limits.LABELS:,}."
        )
    return factor


@builtin("as.character")
@elementwise
def _as_character(x: Column) -> Factor:
    """The levels keep their values, but sort as text does: 10 comes before 2."""
    factor = _few_labels(x)
    levels = sorted(factor.used_levels(), key=lambda level: collation_key(r_text(level)))
    return Factor(factor.with_levels(levels).codes, tuple(levels), is_text=True)


def _labels(x: Column) -> tuple[Factor, list[str]]:
    factor = _few_labels(x)
    if not all(isinstance(level, str) for level in factor.levels):
        raise Misuse(
            "Expected text, but this holds numbers, or text that is read as numbers or dates, "
            "whose spelling is not kept. Make the column before the fit."
        )
    return factor, list(map(str, factor.levels))


def _rewritten(x: Any, change: Callable[[str], str]) -> Any:
    def rewrite(column: Column) -> Factor:
        factor, names = _labels(column)
        return labelled(factor.codes, [change(name) for name in names])

    return elementwise(rewrite)(x)


def _tested(x: Any, holds: Callable[[str], bool]) -> Any:
    def test(column: Column) -> Factor:
        factor, names = _labels(column)
        return logical(factor.spread([holds(name) for name in names]) == 1, factor.codes < 0)

    return elementwise(test)(x)


@builtin("tolower", yields=True)
def _tolower(x: Any) -> Any:
    return _rewritten(x, str.lower)


@builtin("toupper", yields=True)
def _toupper(x: Any) -> Any:
    return _rewritten(x, str.upper)


@builtin("substr", yields=True)
def _substr(x: Any, start: Any, stop: Any) -> Any:
    first, last = whole(start, "start", 0), whole(stop, "stop", 0, 1_000_000)
    return _rewritten(x, lambda name: name[max(first - 1, 0) : last])


@builtin("startsWith", yields=True)
def _starts_with(x: Any, prefix: Any) -> Any:
    return _tested(x, lambda name: name.startswith(text(prefix, "prefix")))


@builtin("endsWith", yields=True)
def _ends_with(x: Any, suffix: Any) -> Any:
    return _tested(x, lambda name: name.endswith(text(suffix, "suffix")))
