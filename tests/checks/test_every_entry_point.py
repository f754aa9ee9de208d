"""Every check in the catalogue, against every entry point.

To add a check, add a `Row` (see table.py) to the module of rows/ that is named after the check's
own. To add an entry point, add it to entry_points.py; every row then applies to it.
"""

import inspect
import pkgutil
import re
import warnings
from collections import defaultdict
from functools import cache
from importlib import import_module
from typing import NamedTuple

import pytest

import calmsm
from calmsm.api.results import Results
from calmsm.checks import catalogue
from checks import rows
from checks.entry_points import ENTRY_POINTS, NOT_ENTRY_POINTS
from checks.table import Row, ToldEarlier, matches

LISTS = {name: checks for name, checks in vars(catalogue).items() if name.endswith("_CHECKS")}
MODULES = {
    module.name: import_module(f"{rows.__name__}.{module.name}").ROWS
    for module in pkgutil.iter_modules(rows.__path__)
}
ROWS = [row for module in MODULES.values() for row in module]


def entry_points_of(check):
    lists = [name for name, checks in LISTS.items() if check in checks]
    return {name: run for each in lists for name, run in ENTRY_POINTS.get(each, {}).items()}


def cells(kind):
    """The table's cells of one kind, each with its row and its entry point."""
    for number, row in enumerate(ROWS):
        place = [each.check for each in ROWS[: number + 1]].count(row.check)
        for name, run in entry_points_of(row.check).items():
            if isinstance(cell := row.cell(name), kind):
                yield pytest.param(row, cell, run, id=f"{row.check.__name__}-{place}-{name}")


class Heard(NamedTuple):
    # For each check that ran, the warnings and the error that came from it.
    by_check: dict
    # The warnings that came from anywhere.
    warnings: list
    error: calmsm.CalmsmError | None


@cache
def listen(run, analysis):
    """Run an analysis, and note which check says what."""
    by_check = defaultdict(list)

    def watched(check):
        def watching(*arguments):
            said = by_check[check]
            before = len(caught)
            try:
                check(*arguments)
            except calmsm.CalmsmError as error:
                said.append(error)
                raise
            said.extend(each.message for each in caught[before:])

        return watching

    error = None
    with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", calmsm.CalmsmWarning)
        for name, checks in LISTS.items():
            patch.setattr(catalogue, name, [watched(check) for check in checks])
        try:
            run(analysis)
        except calmsm.CalmsmError as raised:
            error = raised
    ours = [each.message for each in caught if issubclass(each.category, calmsm.CalmsmWarning)]
    return Heard(dict(by_check), ours, error)


@pytest.mark.parametrize(("row", "cell", "run"), [*cells(Row)])
def test_a_slip_is_told(row, cell, run):
    heard = listen(run, cell.slip)
    said = heard.by_check.get(row.check)
    assert said, f"The check was silent. Others said: {heard.warnings}, {heard.error!r}"
    assert {type(each) for each in said} == {row.category}
    assert any(re.search(cell.words, str(each)) for each in said), said
    assert len({str(each) for each in said}) == len(said), "It was told twice."
    if issubclass(row.category, Warning):
        assert heard.error is None


@pytest.mark.parametrize(("row", "cell", "run"), [*cells(Row)])
def test_a_correct_analysis_is_quiet(row, cell, run):
    heard = listen(run, cell.correct)
    assert heard.error is None
    assert heard.warnings == []
    assert row.check in heard.by_check, "The check did not run."


@pytest.mark.parametrize(("row", "cell", "run"), [*cells(ToldEarlier)])
def test_a_slip_is_told_before_the_check(row, cell, run):
    heard = listen(run, row.slip)
    said = [each for each in (*heard.warnings, heard.error) if type(each) is cell.category]
    assert any(re.search(cell.words, str(each)) for each in said), heard
    corrected = listen(run, row.correct)
    assert corrected.error is None
    assert corrected.warnings == []


@pytest.mark.parametrize("row", ROWS, ids=lambda row: row.check.__name__)
def test_a_cell_that_does_not_apply_says_why(row):
    entry_points = entry_points_of(row.check)
    assert any(isinstance(row.cell(name), Row) for name in entry_points)
    for patterns in row.cells:
        assert any(matches(name, patterns) for name in entry_points), patterns
    for name, run in entry_points.items():
        if isinstance(reason := row.cell(name), str):
            assert len(reason.split()) > 3 and reason.endswith(".")
            assert not listen(run, row.slip).by_check.get(row.check), f"It does apply to {name}."
        else:
            assert isinstance(reason, Row | ToldEarlier)


def test_every_check_has_a_row_in_the_module_named_after_its_own():
    assert set(LISTS) == set(ENTRY_POINTS)
    listed = {(each.__module__, each.__name__) for checks in LISTS.values() for each in checks}
    tabled = {
        (f"calmsm.checks.{name}", row.check.__name__)
        for name, module in MODULES.items()
        for row in module
    }
    assert tabled == listed


def public_functions():
    """The functions; and the methods of weights that return another of the public results."""
    public = {
        name: getattr(package, name) for package in (calmsm, calmsm.ipw) for name in package.__all__
    }
    names = {name for name, each in public.items() if inspect.isfunction(each)}
    results = {name for name, each in public.items() if Results in getattr(each, "__mro__", ())}
    for owner in (calmsm.Weights, calmsm.Trial, calmsm.ipw.IPWResults):
        for name, method in inspect.getmembers(owner, inspect.isfunction):
            returned = method.__annotations__.get("return")
            if name[0] != "_" and getattr(returned, "__name__", returned) in results:
                names.add(f"{owner.__name__}.{name}")
    return names


def test_every_public_function_is_an_entry_point_or_says_why_not():
    tabled = {name.partition(":")[0] for each in ENTRY_POINTS.values() for name in each}
    assert not tabled & set(NOT_ENTRY_POINTS)
    assert (tabled - {"vector", "column"}) | set(NOT_ENTRY_POINTS) == public_functions()
