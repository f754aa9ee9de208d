"""The caller's own functions and constants, as they stood when a formula was read."""

import copy
from types import ModuleType
from typing import Any

import numpy as np

from calmsm.formula.syntax import Node
from calmsm.messages import caller

Scope = dict[str, Any]
_ABSENT = object()


def capture(tree: Node) -> Scope:
    """Only the names that the formula uses are kept, so no frame is held alive."""
    frame = caller()[0]
    spaces = (frame.f_locals, frame.f_globals, {"np": np, "numpy": np})
    scope: Scope = {}
    for node in tree.walk():
        if node.kind not in ("name", "call") or node.value in scope:
            continue
        head, *path = node.value.split(".")
        found = next((space[head] for space in spaces if head in space), _ABSENT)
        for attribute in path:
            found = _ABSENT if attribute.startswith("_") else getattr(found, attribute, _ABSENT)
        if found is not _ABSENT and not isinstance(found, ModuleType):
            scope[node.value] = copy.copy(found) if isinstance(found, list | dict) else found
    return scope
