"""Every released name, argument and default keeps working. Add to the list at each release."""

import inspect
import json
import pkgutil

import pytest
from cohorts import DATA

RELEASED = json.loads((DATA / "released_interface.json").read_text())


@pytest.mark.parametrize("path", RELEASED)
def test_a_released_name_keeps_its_arguments_and_defaults(path):
    found = pkgutil.resolve_name(path)
    if (released := RELEASED[path]) is None:
        return
    parameters = inspect.signature(found).parameters
    for place, (name, kind, *default) in enumerate(released):
        now = parameters[name]
        assert now.kind.name == kind
        assert not default or [repr(now.default)] == default
        assert kind != "POSITIONAL_OR_KEYWORD" or list(parameters)[place] == name
    for name in set(parameters) - {name for name, *_ in released}:
        now = parameters[name]
        assert now.default is not now.empty or now.kind == now.VAR_KEYWORD
