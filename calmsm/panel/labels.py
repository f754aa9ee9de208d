"""Text that would be misread as the levels of a factor."""

import re
import unicodedata
from collections.abc import Callable
from decimal import Decimal
from typing import Any

import numpy as np

from calmsm.arrays import Bools
from calmsm.errors import DataError
from calmsm.messages import listing
from calmsm.panel.values import Factor, is_numeral, level_text

Describe = Callable[[Bools], str]
_GROUPED = re.compile(r"[+-]?\d[\d.,' \u00a0\u202f]*\d")
_MISSING_CODE = re.compile(r"\.[a-zA-Z_]?|NA|N/A|n/a|NaN|nan|<NA>|NULL|\\N|#N/A")
_LOCAL_DATE = re.compile(r"\d{1,4}([./-])\d\d?\1\d{1,4}")
_LIMIT = re.compile(
    r"[<>≤≥]=?\s*([\d.,]+|l+o[dq]|uloq).*|[\d.]+\+|n\.?d\.?|tnd|b[dl]?l|bl[dq]|bql"
    r"|undetect.*|.*not? ?detect.*|(below|above|less than|more than) .*",
    re.IGNORECASE,
)
_DRESSED = re.compile(
    r"-?[$£€¥] ?-?[\d.,]+|-?[\d.,]+( ?[%$£€°]| [^\W\d]\S*|-)|\([\d.,]+\)"
    r"|\d\d?[ -]?[A-Za-z]{3}[ -]?\d{4}"
)
# More distinct numbers than this are a measurement, whatever the text beside them.
_FEW_NUMBERS = 10


def check_labels(name: Any, factor: Factor, describe: Describe, declared: bool) -> None:
    """Refuse text that hides dates, numbers or missing values. `declared` marks a categorical."""
    labels = _words(factor)
    if not labels:
        return

    def refuse(culprits: list[str], problem: str, remedy: str) -> DataError:
        wanted = set(culprits)
        rows = factor.spread([level in wanted for level in factor.levels]) == 1
        return DataError(
            f"Column {name!r} {problem}: {listing(culprits)}, on {describe(rows)}. {remedy}"
        )

    if not declared and all(_LOCAL_DATE.fullmatch(label.strip()) for label in labels):
        raise refuse(
            labels,
            "has dates whose order of day and month is not certain",
            "Convert it with pd.to_datetime(..., format=...).",
        )
    numeric = [
        not isinstance(v, str) or is_numeral(v) or bool(_GROUPED.fullmatch(v.strip()))
        for v in factor.levels
    ]
    mostly_numeric = np.nanmean(factor.spread(numeric)) >= 0.5
    codes = [label for label in labels if _MISSING_CODE.fullmatch(label.strip())]
    if codes and (mostly_numeric or not declared):
        raise refuse(
            codes,
            "has text that looks like a code for a missing value",
            f"Read the file with na_values=[{listing(codes)}]; if it is a real label, rename it.",
        )
    if mostly_numeric and not declared:
        if grouped := [label for label in labels if _GROUPED.fullmatch(label.strip())]:
            raise refuse(
                grouped,
                "has numbers with decimal commas or thousands separators",
                "Read the file with decimal=',' or thousands=',', whichever applies.",
            )
        raise refuse(
            labels,
            "is mostly numbers, but has text",
            "Recode those cells; if the values are categories, use .astype('category').",
        )
    spellings: dict[str, list[str]] = {}
    for label in labels:
        plain = unicodedata.normalize("NFKC", label).casefold()
        spellings.setdefault("".join(plain.split()), []).append(label)
    if twins := [label for group in spellings.values() if len(group) > 1 for label in group]:
        raise refuse(
            twins,
            "has labels that differ only by case or spaces",
            "Make them agree, for example with .str.strip().str.lower().",
        )


def _words(factor: Factor) -> list[str]:
    """The levels in use that are text and not numerals."""
    return [v for v in factor.used_levels() if isinstance(v, str) and not is_numeral(v)]


def factor_caveat(name: Any, factor: Factor, has_value_labels: bool) -> str | None:
    """Why a factor may be a measurement with some values in words, if it may.

    `has_value_labels` is whether it is a categorical with true numbers among its categories.
    """
    words = _words(factor)
    numbers = [level for level in factor.used_levels() if isinstance(level, float)]
    dressed = [word for word in words if _DRESSED.fullmatch(word.strip())]
    if factor.is_text and len(dressed) > _FEW_NUMBERS:
        return (
            f"Column {name!r} is text, such as {listing(dressed[:3])}, so it is read as a factor "
            f"with {len(words) + len(numbers):,} levels. If it is a quantity, remove the units and "
            "use pd.to_numeric or pd.to_datetime; if the values are categories, use "
            "factor() or .astype('category')."
        )
    if not words or len(numbers) < 2:
        return None
    at_limit = any(_LIMIT.fullmatch(word.strip()) for word in words)
    if has_value_labels:
        remedy = (
            "If it is a number with value labels, read the file with convert_categoricals=False; "
            "if the values are categories, use .cat.rename_categories(str)."
        )
    elif factor.is_text and (at_limit or len(numbers) > max(_FEW_NUMBERS, 2 * len(words))):
        remedy = (
            "If it is a measurement, recode the text as numbers; if the values are categories, "
            "use factor() or .astype('category')."
        )
    elif at_limit and not factor.ordered and len(numbers) > _FEW_NUMBERS:
        remedy = (
            "If it is a measurement, recode the text as numbers; if the values are categories, "
            "give them in order with pd.Categorical(..., categories, ordered=True)."
        )
    else:
        return None
    return (
        f"Column {name!r} has the text {listing(words)} among the numbers "
        f"{listing(map(level_text, numbers), quote=False)}, so it is read as a factor, with a "
        f"level for each number. {remedy}"
    )


def codes_caveat(name: Any, numerals: Factor) -> str | None:
    """Why text that is all numbers should perhaps not be used as numbers, if there is a reason."""
    spellings: dict[Decimal, set[str]] = {}
    for level in numerals.levels:
        if isinstance(level, str):
            # "1" and "1.0" are how a file with and without missing values prints one number.
            plain = level.replace("\u2212", "-").removesuffix(".0")
            spellings.setdefault(Decimal(plain), set()).add(plain)
    twins = next((sorted(group) for group in spellings.values() if len(group) > 1), None)
    if twins is None:
        return None
    return (
        f"Column {name!r} is used as a number, which makes {listing(twins)} the same. If they are "
        "codes, use factor() or .astype('category'); if numbers, convert it with pd.to_numeric."
    )
