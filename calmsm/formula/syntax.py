"""The tokens and the syntax tree of R expressions."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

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
