"""The formulas and options of each treatment and cause of dropout, from values or from lists."""

from dataclasses import dataclass
from typing import Any, cast, get_args

from calmsm.errors import CalmsmError, FormulaError
from calmsm.formula.syntax import Node
from calmsm.formula.terms import Formula, read_formula
from calmsm.messages import choose, counted
from calmsm.models.families import FAMILIES
from calmsm.options import Assignment

_TREATMENT_OPTIONS = ("numerator", "treatment_balance", "family", "link", "assignment")


@dataclass(frozen=True, eq=False)
class TreatmentArguments:
    """`suffix` names its column after each argument's name, if the treatments came in a list."""

    node: Node
    suffix: str
    # By the name of the argument: numerator, denominator and, if given, treatment_balance.
    formulas: dict[str, Formula]
    family: str | None
    link: str | None
    assignment: Assignment

    @property
    def name(self) -> str:
        return f"treatment{self.suffix}"


@dataclass(frozen=True, eq=False)
class DropoutArguments:
    # In the order listed, each under its name in the results.
    causes: dict[str, Formula]
    numerator: Formula | None
    balance: Formula | None

    @property
    def flags(self) -> list[Node]:
        return [each.response for each in self.causes.values() if each.response is not None]

    @property
    def formulas(self) -> dict[str, Formula]:
        others = {"censoring_numerator": self.numerator, "censoring_balance": self.balance}
        return self.causes | {name: each for name, each in others.items() if each is not None}


def is_list(value: Any) -> bool:
    return isinstance(value, list | tuple)


def _refuse_orphans(main: str, **given: Any) -> None:
    for argument in (argument for argument, value in given.items() if value is not None):
        raise CalmsmError(f"{argument} has no effect without {main}. Give both, or neither.")


def _main_formulas(argument: str, value: Any) -> list[Formula]:
    if is_list(value) and not value:
        raise CalmsmError(f"{argument} is an empty list. Give a formula, or leave it out.")
    formulas = [read_formula(text, argument) for text in (value if is_list(value) else [value])]
    seen: set[str] = set()
    for node in (each.response for each in formulas if each.response is not None):
        if node.key in seen:
            raise node.error(f"{argument} lists {node.text!r} twice. Put its terms in one formula.")
        seen.add(node.key)
    return formulas


def _serving(text: Any, argument: str, main: str, sides: list[Node | None]) -> Formula:
    formula = read_formula(text, argument)
    own = formula.response
    if own is not None and not all(side is not None and side.key == own.key for side in sides):
        order = " With a list, keep the same order in both." if len(sides) == 1 else ""
        raise own.error(
            f"The left side of {argument} must be that of {main}, or be left out.{order}"
        )
    return formula


def _one_each(argument: str, value: Any, count: int) -> list[Any]:
    if not is_list(value):
        return [value] * count
    if len(value) != count:
        raise CalmsmError(
            f"{argument} is a list of {len(value)}, but denominator has "
            f"{counted(count, 'treatment')}. Give one for each, in the same order, or one value "
            "for all."
        )
    return list(value)


def read_treatments(
    denominator: Any, stabilised: bool = True, **options: Any
) -> list[TreatmentArguments]:
    """`stabilised` weights have a numerator, if only an intercept."""
    if denominator is None:
        timing = options.get("assignment", "every")
        _refuse_orphans("denominator", **options | {"assignment": None if timing == "every" else 1})
        return []
    formulas, treatments = _main_formulas("denominator", denominator), []
    given = [_one_each(name, options.get(name), len(formulas)) for name in _TREATMENT_OPTIONS]
    for formula, numerator, balance, family, link, assignment in zip(formulas, *given):
        if (node := formula.response) is None:
            raise FormulaError(
                "denominator needs the treatment on its left side, as in 'art ~ lag(cd4)'."
            )
        own = {"denominator": formula}
        if numerator is None and stabilised:
            numerator = "~ 1"
        for argument, text in (("numerator", numerator), ("treatment_balance", balance)):
            if text is not None:
                own[argument] = _serving(text, argument, "denominator", [node])
        family = None if family is None else choose("family", family, FAMILIES)
        timing = cast(Assignment, choose("assignment", assignment, get_args(Assignment)))
        suffix = f": {node.text}" if is_list(denominator) else ""
        treatments.append(TreatmentArguments(node, suffix, own, family, link, timing))
    return treatments


def read_dropout(censoring: Any, numerator: Any, balance: Any) -> DropoutArguments | None:
    given = {"censoring_numerator": numerator, "censoring_balance": balance}
    if censoring is None:
        _refuse_orphans("censoring", **given)
        return None
    formulas = _main_formulas("censoring", censoring)
    flags = [formula.response for formula in formulas]
    if len(flags) > 1 and None in flags:
        raise FormulaError(
            f"With several causes of dropout, each needs its flag on the left side, as in "
            f"'lost ~ age'; {formulas[flags.index(None)].text!r} has none."
        )
    causes = {
        "censoring" + (f": {flag.text}" if flag and is_list(censoring) else ""): formula
        for flag, formula in zip(flags, formulas)
    }
    shared = []
    for argument, text in given.items():
        if is_list(text):
            raise CalmsmError(
                f"{argument} is one formula, for dropout of any cause, not a list. Give it without "
                "a left side, as in '~ art'."
            )
        shared.append(None if text is None else _serving(text, argument, "censoring", flags))
    return DropoutArguments(causes, *shared)
