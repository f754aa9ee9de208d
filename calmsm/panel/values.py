"""The two kinds of column, floats with NaN for missing and factors, and the order of levels."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from calmsm.arrays import Bools, Floats, Ints
from calmsm.errors import CodingWarning
from calmsm.messages import warn

Level = bool | float | str
_TRUTH = {"no": 0.0, "false": 0.0, "yes": 1.0, "true": 1.0}
_NUMERAL = re.compile(r"[+\u2212-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf(inity)?)", re.IGNORECASE)
# In text, spaces, punctuation and signs come before digits, and digits before letters.
_MARKS = (
    "\t\n\v\f\r _-\u2010\u2012\u2013\u2014,;:!¡?¿.·'\u2018\u2019\u201a\u2039\u203a\"“”„«»"
    "()[]{}§¶@*/\\&#%‰†‡•\u2032`\u00b4^¯¨°©®←→↑↓+±÷\u00d7<=>¬|¦~\u2212\u2044√∞≈≤≥¤¢$£¥€"
)
_RANK = {mark: rank for rank, mark in enumerate(_MARKS)}
# Acute, grave, breve, circumflex, caron, ring, diaeresis, double acute, tilde, dot, stroke,
# cedilla, ogonek, macron.
_ACCENTS = "\u0301\u0300\u0306\u0302\u030c\u030a\u0308\u030b\u0303\u0307\u0338\u0327\u0328\u0304"
# Letters that sort with plain ones, though Unicode does not decompose them.
_VARIANTS = str.maketrans(
    {"ø": "o\u0338", "ł": "l\u0338", "đ": "d\u0335", "ħ": "h\u0335", "ð": "d\u0336"}
    | {"æ": "a\u0336e", "œ": "o\u0336e", "ß": "s\u0336s", "ς": "\u03c3"}
)
# Letters of their own, each just after a plain one.
_AFTER = {"\u0131": "i", "ŋ": "n", "ə": "e", "þ": "z"}


def composed(value: Any) -> Any:
    """Text with each accent joined to its letter, as it is typed. Some systems store them apart."""
    return unicodedata.normalize("NFC", value) if isinstance(value, str) else value


def is_numeral(text: str) -> bool:
    return _NUMERAL.fullmatch(text) is not None


@dataclass(frozen=True, eq=False)
class Factor:
    """Codes into `levels`, with -1 for missing. Text and logical columns are factors too."""

    codes: Ints
    levels: tuple[Level, ...]
    is_text: bool = False
    ordered: bool = False
    contrasts: Any = None
    # Why the column that it was read from may not mean what it was read as.
    caveat: str | None = None

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, rows: Any) -> "Factor":
        return replace(self, codes=self.codes[rows])

    @property
    def is_logical(self) -> bool:
        return bool(self.levels) and all(isinstance(level, bool) for level in self.levels)

    @property
    def level_numbers(self) -> Floats | None:
        """What the levels stand for, or None if they are not all numbers or yes/no."""
        values = [
            _TRUTH.get(level.strip().lower()) if isinstance(level, str) else level
            for level in self.levels
        ]
        return None if None in values else np.array(values, dtype=float)

    def codes_of(self, numbers: Floats) -> Ints:
        """The level that each number stands for, as 0 does for "No"; -1 where there is none."""
        own = self.level_numbers
        if own is None or not len(own):
            return np.full(len(numbers), -1)
        matches = np.isclose(numbers[:, None], own, rtol=5e-15, atol=0)
        return np.where(matches.any(axis=1), matches.argmax(axis=1), -1)

    def spread(self, per_level: Sequence[float]) -> Floats:
        """Each row's value, from one value per level."""
        return np.array([*per_level, np.nan], dtype=float)[self.codes]

    def with_levels(self, levels: Sequence[Level]) -> "Factor":
        """Recoded to `levels`; rows at any other level become missing."""
        position = {as_level(level): code for code, level in enumerate(levels)}
        recode = np.array([*(position.get(as_level(level), -1) for level in self.levels), -1])
        return replace(self, codes=recode[self.codes], levels=tuple(levels))

    def used_levels(self) -> tuple[Level, ...]:
        """The levels that some row has, in their order."""
        counts = np.bincount(self.codes + 1, minlength=len(self.levels) + 1)[1:]
        return tuple(level for level, count in zip(self.levels, counts) if count)


class Numerals(np.ndarray):
    """Numbers that may be codes, which floats do not tell apart: "007" and "7", or 18 digits.

    In arithmetic they are floats. As a factor they are their `labels`, which follow a choice of
    rows; whatever else is made from them has none.
    """

    labels: Factor | None = None

    @classmethod
    def of(cls, values: Floats, labels: Factor) -> "Numerals":
        numerals = values.view(cls)
        numerals.labels = labels
        return numerals

    @property
    def levels(self) -> tuple[Level, ...]:
        return () if self.labels is None else self.labels.levels

    def __getitem__(self, rows: Any) -> Any:
        values = np.asarray(self)[rows]
        if self.labels is None or np.ndim(values) != 1:
            return values
        return Numerals.of(values, self.labels[rows])

    def __array_wrap__(self, array: Any, *_: Any) -> Any:
        return np.asarray(array)[()]

    def __reduce__(self) -> Any:
        return Numerals.of, (np.asarray(self), self.labels)


Column = Floats | Factor


def _labels(column: Column) -> Factor | None:
    """The spellings behind numbers that may be codes; None for any other column."""
    return column.labels if isinstance(column, Numerals) else None


def sorted_levels(levels: Iterable[Level]) -> tuple[Level, ...]:
    """Numbers by value, then text in dictionary order, as R sorts in an English locale."""

    def key(level: Level) -> tuple[Any, ...]:
        return (1, collation_key(level)) if isinstance(level, str) else (0, level)

    return tuple(sorted(set(levels), key=key))


def level_text(level: Level) -> str:
    """A level as labels print it: 2.0 is "2", and a long whole number keeps its digits."""
    if not isinstance(level, float):
        return str(level)
    return f"{level:.0f}" if 1e15 <= abs(level) <= 2**53 else f"{level + 0:.15g}"


def logical(true: Any, missing: Any = False) -> Factor:
    """A factor with the levels False and True, from two masks of rows."""
    return Factor(np.where(missing, -1, np.asarray(true, dtype=np.intp)), (False, True))


def as_factor(column: Column) -> Factor:
    """Numbers become levels in ascending order, and those that print alike share one."""
    if isinstance(column, Factor):
        return column
    if (labels := _labels(column)) is not None:
        return labels
    codes, levels = pd.factorize(np.asarray(column), sort=True, size_hint=100)
    merged, levels = pd.factorize(_merge_alike(levels.astype(float)))
    if len(levels) < len(merged):
        codes = np.append(merged, -1)[codes]
    return Factor(codes, tuple(levels.tolist()))


def as_level(value: Any) -> Any:
    """A float as R's factors know it, to 15 digits: 0.1 + 0.2 is 0.3. All else stays as it is."""
    return float(f"{value:.15g}") if isinstance(value, float) and not value.is_integer() else value


def _merge_alike(ascending: Floats) -> Floats:
    """In place: neighbours that print alike become equal. All others keep their last digit."""
    close = np.flatnonzero(np.diff(ascending) < 1e-14 * np.abs(ascending[1:]))
    if not len(close):
        return ascending
    rows = np.union1d(close, close + 1)
    printed = pd.Series([as_level(number) for number in ascending[rows].tolist()], rows, float)
    alike = printed[printed.duplicated(keep=False)]
    ascending[alike.index] = alike
    return ascending


def as_numbers(column: Column) -> Floats | None:
    """The numbers that a column stands for, or None if its labels are not numbers or yes/no."""
    if not isinstance(column, Factor):
        if (labels := _labels(column)) is not None and labels.caveat:
            warn(CodingWarning, labels.caveat)
        return np.asarray(column)
    values = column.level_numbers
    return None if values is None else column.spread(values.tolist())


def comparable(column: Column) -> Floats:
    """Floats that are equal where the column's values are equal."""
    if isinstance(column, Factor):
        return column.spread(range(len(column.levels)))
    return np.asarray(column)


def is_missing(column: Column) -> Bools:
    """By row. A row of a matrix is missing if any of its cells is."""
    if isinstance(column, Factor):
        return column.codes < 0
    return np.isnan(column) if column.ndim == 1 else np.asarray(np.isnan(column).any(axis=1))


def take(column: Column, rows: Ints) -> Column:
    """The column at `rows`, missing where a row is -1."""
    if isinstance(column, Factor):
        return replace(column, codes=np.where(rows < 0, -1, column.codes[rows]))
    taken = np.asarray(column)[rows]
    taken[rows < 0] = np.nan
    labels = _labels(column)
    return taken if labels is None else Numerals.of(taken, as_factor(take(labels, rows)))


def shift(column: Column, steps: int, is_known: Bools) -> Column:
    """The column `steps` rows earlier, and missing where that is not known."""
    if _labels(column) is not None:
        return take(column, np.where(is_known, np.arange(len(column)) - steps, -1))
    values = np.roll(column.codes if isinstance(column, Factor) else column, steps, axis=0)
    values[~is_known] = -1 if isinstance(column, Factor) else np.nan
    return replace(column, codes=values) if isinstance(column, Factor) else values


def constant(value: Level, length: int) -> Column:
    """A column that repeats one value, of the kind that such cells would be read as."""
    if isinstance(value, bool):
        return logical(np.full(length, value))
    if isinstance(value, str):
        return Factor(np.zeros(length, dtype=np.intp), (value,), is_text=True)
    return np.full(length, value, dtype=float)


def select(condition: Bools, yes: Column, no: Column) -> Column:
    """`yes` where the condition holds and `no` elsewhere, in a type that holds both."""
    if not (isinstance(yes, Factor) and isinstance(no, Factor)):
        plain = [c for c in (yes, no) if not isinstance(c, Factor) or c.is_logical]
        if len(plain) == 2:
            first, second = (comparable(c) if _labels(c) else as_numbers(c) for c in plain)
            values = np.where(condition, np.asarray(first).T, np.asarray(second).T).T
            if values.ndim > 1 or not any(map(_labels, plain)):
                return values
            return Numerals.of(values, as_factor(select(condition, as_factor(yes), as_factor(no))))
    yes = as_factor(yes)
    no = as_factor(no)
    model = no if yes.is_text and not no.is_text else yes
    levels = tuple(dict.fromkeys(model.levels + yes.levels + no.levels))
    if model.is_text:
        levels = sorted_levels(levels)
    codes = np.where(condition, yes.with_levels(levels).codes, no.with_levels(levels).codes)
    return replace(model, codes=codes, levels=levels)


def collation_key(text: str) -> tuple[object, ...]:
    """Unicode's default order, as in R: by letters, then accents, then case, small first."""
    letters: list[tuple[int, float]] = []
    accents: list[int] = []
    cases: list[tuple[bool, bool]] = []
    for written in unicodedata.normalize("NFD", text):
        plain = written if written in _RANK else unicodedata.normalize("NFKD", written)
        for character in plain.lower().translate(_VARIANTS):
            if unicodedata.combining(character):
                known = character in _ACCENTS
                accents.append(_ACCENTS.index(character) + 1 if known else ord(character))
            elif character in _RANK or unicodedata.category(character) not in ("Cc", "Cf"):
                letters.append(_primary_weight(character))
                accents.append(0)
                cases.append((written.isupper(), plain != written))
    return letters, accents, cases, text


def _primary_weight(character: str) -> tuple[int, float]:
    """Marks sort first, then other symbols, then digits, then letters."""
    if character in _RANK:
        return 0, _RANK[character]
    if character.isdecimal():
        return 2, int(character)
    if character in _AFTER:
        return 3, ord(_AFTER[character]) + 0.5
    return (3 if character.isalpha() else 1), ord(character)
