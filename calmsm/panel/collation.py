"""The order of text in R under an English locale, which is Unicode's default collation."""

import unicodedata

# Spaces, punctuation and signs come before digits, and digits before letters.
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


def collation_key(text: str) -> tuple[object, ...]:
    """Letters decide first, then accents, then case, with the small letter first."""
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
                letters.append(_weight(character))
                accents.append(0)
                cases.append((written.isupper(), plain != written))
    return letters, accents, cases, text


def _weight(character: str) -> tuple[int, float]:
    if character in _RANK:
        return 0, _RANK[character]
    if character.isdecimal():
        return 2, int(character)
    if character in _AFTER:
        return 3, ord(_AFTER[character]) + 0.5
    return (3 if character.isalpha() else 1), ord(character)
