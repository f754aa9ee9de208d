"""Text that would be misread as the levels of a factor."""

import re
import unicodedata
from collections.abc import Callable
from contextlib import suppress
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from calmsm.arrays import Bools
from calmsm.errors import DataError
from calmsm.messages import listing
from calmsm.panel.frame import Frame
from calmsm.panel.values import Factor, is_numeral, level_text

Describe = Callable[[Bools], str]
_GROUPED = re.compile(r"[+-]?\d[\d.,' \u00a0\u202f]*\d")
_POINTED = re.compile(r"0|[1-9]\d{0,2}(\.\d{3})?", re.ASCII)
_MISSING_CODE = re.compile(r"\.[a-zA-Z_]?|NA|N/A|n/a|NaN|nan|<NA>|NULL|\\N|#N/A")
_CLOCK = r"(?P<clock> \d\d?:\d\d(?P<seconds>:\d\d)?(?P<noon> [AP]M)?)?"
_LOCAL_DATE = re.compile(r"\d{1,4}([./-])(\d\d?|[A-Z][A-Za-z]{2}(?=.\d\d\b))\1\d{1,4}" + _CLOCK)
_YEAR_LAST = re.compile(r"(\d\d?)([./-])(\d\d?|[A-Z][A-Za-z]{2})\2(\d\d|\d{4})" + _CLOCK)
_PLAIN = re.compile(r"[\w -]*", re.ASCII)
# Colour codes, HTML tags and a full stop at the end.
_MARKUP = re.compile(r"\x1b\[[\d;]*m|</?[a-z][a-z\d]*\s*/?>|&nbsp;|(?<=\w)\.$")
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
# More distinct whole numbers than this are a quantity, such as age, unless zeros lead them.
_FEW_CODES = 20
_IN_ORDER = "give them in order with pd.Categorical(..., categories, ordered=True)"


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
            "has dates that do not start with a year of four digits",
            local_dates_remedy(labels) or "Convert it with pd.to_datetime(..., format=...).",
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
            f"Read the file with na_values={codes!r}; if it is a real label, rename it.",
        )
    if mostly_numeric and not declared:
        if grouped := [label for label in labels if _GROUPED.fullmatch(label.strip())]:
            raise refuse(
                grouped,
                "has numbers with decimal commas or thousands separators",
                "Read the file with the marks that it uses: thousands=',' for 1,234.5, or "
                "decimal=',' for 1234,5, with thousands='.' for 1.234,5. Remove spaces between "
                "digits first, and keep dates such as 31.01.2019 as text with dtype=.",
            )
        remedy = "use .astype('string').astype('category')"
        if _is_measured_to_a_limit(factor):
            remedy = _IN_ORDER
        raise refuse(
            labels,
            "is mostly numbers, but has text",
            f"Recode those cells; if the values are categories, {remedy}.",
        )
    spellings: dict[str, list[str]] = {}
    for label in labels:
        plain = unicodedata.normalize("NFKC", label).casefold()
        spellings.setdefault("".join(plain.split()), []).append(label)
    if twins := [label for group in spellings.values() if len(group) > 1 for label in group]:
        remedy = ".str.strip().str.lower()"
        groups = [group for group in spellings.values() if len(group) > 1]
        remain = any(len({label.strip().lower() for label in group}) > 1 for group in groups)
        # The methods of .str lose the order of categories, and any cell that is a number.
        if remain or declared or len(labels) < len(factor.levels):
            remedy = _replacing(factor, groups)
        raise refuse(
            twins,
            "has labels that differ only by case or spaces",
            f"Make them agree, for example with {remedy}.",
        )


def _replacing(factor: Factor, groups: list[list[str]]) -> str:
    """The call that gives each group of labels its commonest spelling, or else its shortest."""
    counts = np.bincount(factor.codes[factor.codes >= 0], minlength=len(factor.levels))
    uses = dict(zip(factor.levels, counts))
    best = [min(group, key=lambda label: (-uses[label], len(label), label)) for group in groups]
    changes = {old: new for group, new in zip(groups, best) for old in group if old != new}
    return f".replace({dict(list(changes.items())[:_FEW_NUMBERS])!r})"


def local_dates_remedy(labels: list[str]) -> str | None:
    """How to read dates that end with the year, with the formats that fit; None for other text."""
    found = [parts for label in labels if (parts := _YEAR_LAST.fullmatch(label.strip()))]
    if len(found) < len(labels):
        return None
    forms = {(_date_format(parts, True), _date_format(parts, False)) for parts in found}
    options = [f"format={form!r}" for form in min(forms)]
    if len(forms) > 1:
        options = [f"format='mixed', dayfirst={day_first}" for day_first in (True, False)]
    day_first = all(parts[3].isalpha() or int(parts[3]) <= 12 for parts in found)
    month_first = all(parts[3].isdigit() and int(parts[1]) <= 12 for parts in found)
    if not (day_first or month_first):
        return "The day comes first in some and the month in others: correct them at their source."
    remedy = f"Convert it with pd.to_datetime(..., {options[not day_first]})"
    if day_first and month_first:
        remedy += f" if the day comes first, or with {options[1]} if the month does"
    if any(len(parts[4]) == 2 for parts in found):
        remedy += (
            ". That may put a date of birth, or another old date, in the future: move those back "
            "with - pd.DateOffset(years=100)"
        )
    return f"{remedy}."


def _date_format(parts: re.Match[str], day_first: bool) -> str:
    """The format= that reads one match of `_YEAR_LAST`."""
    month = "%b" if parts[3].isalpha() else "%m"
    year = "%Y" if len(parts[4]) == 4 else "%y"
    form = parts[2].join(("%d", month, year) if day_first else (month, "%d", year))
    if parts["clock"]:
        form += " %I:%M" if parts["noon"] else " %H:%M"
        form += ":%S" if parts["seconds"] else ""
        form += " %p" if parts["noon"] else ""
    return form


def _bare(label: str) -> str:
    """A label without its markup, its accents and the characters that do not print."""
    if _PLAIN.fullmatch(label):
        return label.casefold().strip()
    with suppress(UnicodeError):
        # UTF-8 that was read as Windows text, such as "OrlÃ©ans".
        label = label.encode("cp1252").decode("utf-8")
    text = _MARKUP.sub("", label.strip().casefold())
    if text.startswith("*") and text.endswith("*"):
        text = text.strip("*") or text
    # Only Latin letters lose their accents: in other scripts, a mark makes another word.
    text = re.sub(r"(?<=[a-z])[\u0300-\u036f]+", "", unicodedata.normalize("NFD", text))
    return "".join(c for c in text if unicodedata.category(c) not in ("Cc", "Cf")).strip()


def _near_twins_caveat(name: Any, factor: Factor) -> str | None:
    """Why two levels may be one label, if they may."""
    spellings: dict[str, list[str]] = {}
    for word in _words(factor):
        spellings.setdefault(_bare(word), []).append(word)
    if not (groups := [group for group in spellings.values() if len(group) > 1]):
        return None
    return (
        f"Column {name!r} has labels that differ only by accents, a full stop, markup or "
        f"characters that do not print: {listing(word for group in groups for word in group)}. "
        f"Each is a level of its own. If they mean the same, use {_replacing(factor, groups)}; "
        "if not, use factor()."
    )


def _words(factor: Factor) -> list[str]:
    """The levels in use that are text and not numerals."""
    return [v for v in factor.used_levels() if isinstance(v, str) and not is_numeral(v)]


def _is_measured_to_a_limit(factor: Factor) -> bool:
    """Whether there are many numbers, and text such as "<50". Only an order makes them levels."""
    numbers = sum(isinstance(level, float) for level in factor.used_levels())
    return numbers > _FEW_NUMBERS and any(_LIMIT.fullmatch(word.strip()) for word in _words(factor))


def factor_caveat(name: Any, factor: Factor, has_value_labels: bool) -> str | None:
    """Why a factor may be a measurement with some values in words, if it may.

    `has_value_labels` is whether it is a categorical with true numbers among its categories.
    """
    words = _words(factor)
    if (caveat := _near_twins_caveat(name, factor)) is not None:
        return caveat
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
            "If it is a number with value labels, read the file with convert_categoricals=False, "
            "and make any code for an unknown value missing; if the values are categories, use "
            ".cat.rename_categories(str)."
        )
    elif _is_measured_to_a_limit(factor) and not factor.ordered:
        remedy = (
            "If it is a measurement, recode the text as numbers; if the values are categories, "
            f"use factor(), or {_IN_ORDER}."
        )
    elif factor.is_text and (at_limit or len(numbers) > max(_FEW_NUMBERS, 2 * len(words))):
        remedy = (
            "If it is a measurement, recode the text as numbers; if the values are categories, "
            "use factor() or .astype('category')."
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


def thousands_caveat(name: Any, cells: list[Any]) -> str | None:
    """read_csv(decimal=",") leaves "900" and "3.693" as text, and the second is not below 4."""
    texts = [cell.strip() for cell in cells if isinstance(cell, str)]
    if not all(_POINTED.fullmatch(text) for text in texts if text):
        return None
    pointed = [text for text in texts if "." in text]
    largest_whole = max((int(text) for text in texts if text.isdigit()), default=0)
    if not pointed or max(map(float, pointed)) > largest_whole:
        return None
    return (
        f"Column {name!r} is text in which {listing(pointed, 3)} are read as decimals, beside "
        f"whole numbers up to {largest_whole}. If the points mark thousands, read the file with "
        "thousands='.', decimal=','; if not, convert it with pd.to_numeric."
    )


def codes_in_text(frame: Frame, name: Any) -> list[str]:
    """The values of a column that was read as numbers, if it is text that may name categories."""
    series = frame.values(name)
    if series.dtype.kind not in "OSU":
        return []
    cells = pd.unique(series.dropna()).tolist()
    cells = [cell.decode(errors="replace") if isinstance(cell, bytes) else cell for cell in cells]
    if not all(isinstance(cell, str) for cell in cells):
        return []
    codes = {cell.strip().removesuffix(".0") for cell in cells} - {""}
    # With two values, a slope and a factor give the same fit.
    if not (2 < len(codes) <= len(series) / 2 and all(code.isdecimal() for code in codes)):
        return []
    if not any(code.startswith("0") and len(code) > 1 for code in codes):
        # Where a whole file was read as text, being text says nothing about one column.
        has_numbers = any(s.load is None and s.series.dtype.kind in "iuf" for s in frame.stored)
        if len(codes) > _FEW_CODES or not has_numbers:
            return []
    return sorted(codes, key=int)
