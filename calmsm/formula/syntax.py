"""From the text of an R expression, or Python's spelling of it, to tokens and a syntax tree."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from calmsm import limits
from calmsm.errors import FormulaError

_TOKEN = re.compile(
    r"""(?P<space>\s+|\#[^\n]*)
    |(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?L?(?![\w.]))
    |(?P<name>(?:[^\W\d]|\.)[\w.]*)
    |(?P<quoted>`[^`]+`)
    |(?P<text>"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')
    |(?P<symbol>%(?:in|/|)%|:::?|\*\*|//|&&|\|\||[<>=!]=|[-+*/^:<>=!&|~%,$(){}\[\]])""",
    re.VERBOSE,
)
_HINTS = {
    **dict.fromkeys("`'\"", "This quote is never closed."),
    **dict.fromkeys("\u2018\u2019\u201c\u201d", "Use straight quotes, not typographic ones."),
}
COMPARISONS = ("==", "!=", "<", "<=", ">", ">=")
# R's order, loosest first (see ?Syntax in R).
_BINDING = {
    "~": 1,
    "|": 2,
    "&": 3,
    **dict.fromkeys(COMPARISONS, 5),
    **dict.fromkeys("+-", 6),
    **dict.fromkeys("*/", 7),
    **dict.fromkeys(("%%", "%/%", "%in%"), 8),
    ":": 9,
    "^": 11,
}
_AFTER_A_NAME = (*_BINDING, ")", "")
_PREFIX = {"~": 1, "!": 4, "+": 10, "-": 10}
# Python's operators keep Python's binding: (R's spelling, binding).
_SPELLINGS = {
    "**": ("^", 11),
    "%": ("%%", 7),
    "//": ("%/%", 7),
    "in": ("%in%", 5),
    **dict.fromkeys(("&&", "and"), ("&", 3)),
    **dict.fromkeys(("||", "or"), ("|", 2)),
}
_CONSTANTS = {
    **dict.fromkeys(("TRUE", "True"), True),
    **dict.fromkeys(("FALSE", "False"), False),
    **dict.fromkeys(("NULL", "None"), None),
    **dict.fromkeys(("NA", "NaN", "NA_real_", "NA_integer_", "NA_character_"), math.nan),
    "Inf": math.inf,
}
_COLUMN_PATTERNS = (
    *(("$", kind) for kind in ("name", "quoted", "text")),
    ("[", "[", "text", "]", "]"),
    ("[", ",", "text", "]"),
    ("[", "text", "]"),
)
_ESCAPE = re.compile(r"\\(?:u([0-9a-fA-F]{4})|(.))")


class Token(NamedTuple):
    kind: str
    text: str
    start: int
    end: int


@dataclass(frozen=True, eq=False)
class Node:
    """A "constant", "name", "call", "operator" or "group" (parentheses), with its place."""

    kind: str
    value: Any
    formula: str = field(repr=False)
    start: int
    end: int
    args: tuple["Node", ...] = ()
    keywords: tuple[str | None, ...] = ()
    # The data frame, for a name that is written as frame$name.
    owner: str | None = None
    # Equal for expressions that differ only in spacing or spelling.
    key: str = field(init=False)
    depth: int = field(init=False)

    def __post_init__(self) -> None:
        inside = ",".join(arg.key for arg in self.args)
        object.__setattr__(self, "key", f"{self.kind[:2]}{self.value!r}{self.keywords}({inside})")
        object.__setattr__(self, "depth", 1 + max((arg.depth for arg in self.args), default=0))

    @property
    def text(self) -> str:
        """As the user wrote it, on one line."""
        if self.kind == "name":
            return str(self.value)
        return re.sub(r"\s*\n\s*", " ", self.formula[self.start : self.end])

    def is_call(self, *names: str) -> bool:
        return self.kind == "call" and self.value in names

    def is_operator(self, *symbols: str) -> bool:
        return self.kind == "operator" and self.value in symbols

    def argument(self, position: int, keyword: str) -> "Node | None":
        """The argument that is at this place in the function, given by name or not."""
        named = [(name.lower(), arg) for name, arg in zip(self.keywords, self.args) if name]
        for name, arg in named:
            if keyword.startswith(name):
                return arg
        unnamed = [arg for arg, name in zip(self.args, self.keywords) if name is None]
        if position > 0 and any(name == "x" for name, _ in named):
            position -= 1
        return unnamed[position] if position < len(unnamed) else None

    def walk(self) -> Iterator["Node"]:
        """This node and all below it, in the order in which they are written."""
        waiting = [self]
        while waiting:
            node = waiting.pop()
            yield node
            waiting.extend(reversed(node.args))

    def error(self, message: str) -> FormulaError:
        """An error that underlines this node in its formula."""
        return error_at(self.formula, self.start, self.end, message)


def error_at(formula: str, start: int, end: int, message: str) -> FormulaError:
    """An error that underlines its place in the formula."""
    left = max(start - 50, 0)
    right = start + 70
    shown = re.sub(r"\s", " ", formula[left:right])
    lead = "..." if left > 0 else ""
    trail = "..." if right < len(formula) else ""
    marks = " " * (len(lead) + start - left) + "^" * max(min(end, right) - start, 1)
    return FormulaError(f"{message}\n    {lead}{shown}{trail}\n    {marks}")


def tokenize(formula: str) -> list[Token]:
    """Spaces and comments are dropped, and a token of the kind "end" comes last."""
    tokens = []
    place = 0
    while place < len(formula):
        match = _TOKEN.match(formula, place)
        if match is None:
            character = formula[place]
            advice = f"Unexpected {character!r}. Put an unusual column name in `backticks`."
            raise error_at(formula, place, place + 1, _HINTS.get(character, advice))
        if match.lastgroup != "space":
            tokens.append(Token(str(match.lastgroup), match.group(), place, match.end()))
        place = match.end()
    return [*tokens, Token("end", "", place, place + 1)]


def _unquoted(literal: str) -> str:
    """The text of a string literal, with its escapes read."""

    def character(match: re.Match[str]) -> str:
        if match[1]:
            return chr(int(match[1], 16))
        return {"n": "\n", "t": "\t"}.get(match[2], match[2])

    return _ESCAPE.sub(character, literal[1:-1])


def parse(formula: str) -> Node:
    """The syntax tree of a whole formula, or a FormulaError that points at the fault."""
    if len(formula) > limits.FORMULA_CHARACTERS:
        raise limits.LimitError(
            f"The formula has {len(formula):,} characters; the limit is "
            f"{limits.FORMULA_CHARACTERS:,}. Use fewer terms or shorter names."
        )
    parser = _Parser(formula)
    tree = parser.expression(0)
    if parser.ahead.kind != "end":
        raise parser.unexpected("an operator such as '+'")
    return tree


class _Parser:
    """Precedence climbing over the tokens of one formula."""

    def __init__(self, formula: str) -> None:
        self.formula = formula
        self.tokens = tokenize(formula)
        self.place = 0
        self.nesting = 0

    @property
    def ahead(self) -> Token:
        return self.tokens[self.place]

    def advance(self) -> Token:
        """Step past the next token, and return it."""
        self.place += 1
        return self.tokens[self.place - 1]

    def error(self, message: str) -> FormulaError:
        return error_at(self.formula, self.ahead.start, self.ahead.end, message)

    def unexpected(self, wanted: str) -> FormulaError:
        """An error at the next token, with a hint if that is a common slip."""
        found = "the formula ends" if self.ahead.kind == "end" else f"found {self.ahead.text!r}"
        hint = {
            "=": " To compare, write '=='.",
            "[": " Indexing is not supported. For one visit's value, use first(x) or at(x, time).",
            "$": " '$' stands between the name of the data frame and that of a column.",
            ".astype": " Use as.numeric() or factor() to convert.",
        }.get(self.ahead.text, "")
        return self.error(f"Expected {wanted}, but {found}.{hint}")

    def expect(self, symbol: str) -> Token:
        if self.ahead.text != symbol:
            raise self.unexpected(repr(symbol))
        return self.advance()

    def expression(self, floor: int) -> Node:
        """Read on for as long as the operators bind more tightly than `floor`."""
        self.nesting += 1
        if self.nesting > limits.NESTING:
            raise self.error(f"The formula is nested past the limit of {limits.NESTING} levels.")
        left = self.operand()
        while True:
            text = self.ahead.text
            symbol, binding = _SPELLINGS.get(text, (text, _BINDING.get(text, 0)))
            if binding <= floor:
                break
            if symbol in COMPARISONS and left.is_operator(*COMPARISONS):
                raise self.error("Comparisons cannot be chained. Join them with '&'.")
            self.advance()
            right = self.expression(binding - (symbol == "^"))
            left = Node("operator", symbol, self.formula, left.start, right.end, (left, right))
        self.nesting -= 1
        return left

    def operand(self) -> Node:
        """A constant, a name, a call or brackets, perhaps behind a sign or a negation."""
        token = self.ahead
        # Before an operator or the end, "not" is the name of a column.
        negates = token.text == "not" and self.tokens[self.place + 1].text not in _AFTER_A_NAME
        if token.text in _PREFIX or negates:
            symbol = "!" if negates else token.text
            self.advance()
            inner = self.expression(_PREFIX[symbol])
            return Node("operator", symbol, self.formula, token.start, inner.end, (inner,))
        if token.text in ("(", "[", "{"):
            return self.bracketed()
        if token.kind in ("name", "quoted"):
            return self.name_or_call()
        if token.kind not in ("number", "text"):
            raise self.unexpected("a column, a number or a function")
        self.advance()
        value = _unquoted(token.text) if token.kind == "text" else float(token.text.rstrip("L"))
        return Node("constant", value, self.formula, token.start, token.end)

    def bracketed(self) -> Node:
        """(x) is a group and {x} is I(x). [a, b] and (a, b) are c(a, b)."""
        opening = self.advance()
        args, keywords, end = self.arguments({"(": ")", "[": "]", "{": "}"}[opening.text])
        if opening.text == "(" and keywords == (None,):
            return Node("group", None, self.formula, opening.start, end, args)
        function = "I" if opening.text == "{" else "c"
        return Node("call", function, self.formula, opening.start, end, args, keywords)

    def name_or_call(self) -> Node:
        """A package:: before a name is dropped, and patsy's Q("x") is the name x."""
        first = token = self.advance()
        if self.ahead.text in ("::", ":::"):
            self.advance()
            if self.ahead.kind != "name":
                raise self.unexpected("a function's name")
            token = self.advance()
        name = token.text.strip("`")
        if (column := self.column_of_frame()) is not None:
            end = self.tokens[self.place - 1].end
            return Node("name", column, self.formula, first.start, end, owner=name)
        if self.ahead.text != "(":
            if token.text in _CONSTANTS:
                return Node("constant", _CONSTANTS[name], self.formula, first.start, token.end)
            return Node("name", name, self.formula, first.start, token.end)
        self.advance()
        args, keywords, end = self.arguments(")")
        if name == "Q" and len(args) == 1 and args[0].kind == "constant":
            return Node("name", str(args[0].value), self.formula, first.start, end)
        return Node("call", name, self.formula, first.start, end, args, keywords)

    def column_of_frame(self) -> str | None:
        """Read $x, [["x"]], [, "x"] or ["x"], if one comes next."""
        coming = self.tokens[self.place : self.place + 5]
        shape = tuple(token.text if token.kind == "symbol" else token.kind for token in coming)
        for pattern in _COLUMN_PATTERNS:
            if shape[: len(pattern)] == pattern:
                self.place += len(pattern)
                token = next(token for token in coming if token.kind != "symbol")
                return _unquoted(token.text) if token.kind == "text" else token.text.strip("`")
        return None

    def arguments(self, closing: str) -> tuple[tuple[Node, ...], tuple[str | None, ...], int]:
        """The arguments, the keyword of each, and the place where `closing` ends."""
        args = []
        keywords = []
        while self.ahead.text != closing:
            keyword = None
            if self.ahead.kind == "name" and self.tokens[self.place + 1].text == "=":
                keyword = self.advance().text
                self.advance()
            keywords.append(keyword)
            args.append(self.expression(_BINDING["~"]))
            if self.ahead.text != ",":
                break
            self.advance()
        return tuple(args), tuple(keywords), self.expect(closing).end
