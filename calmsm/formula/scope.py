"""The caller's own functions and constants, as they stood when a formula was read."""

from types import ModuleType
from typing import Any

import numpy as np

from calmsm.formula.qualified import capture_column
from calmsm.formula.snapshot import snapshot
from calmsm.formula.syntax import Node
from calmsm.messages import caller

Scope = dict[str, Any]
_ABSENT = object()


def capture(tree: Node) -> Scope:
    """Only the names that the formula uses are kept, so no frame is held alive."""
    frame = caller()[0]
    spaces = (frame.f_locals, frame.f_globals, {"np": np, "numpy": np})

    def look_up(name: str, default: Any) -> Any:
        head, *path = name.split(".")
        found = next((space[head] for space in spaces if head in space), _ABSENT)
        for attribute in path:
            found = _ABSENT if attribute.startswith("_") else getattr(found, attribute, _ABSENT)
        return default if found is _ABSENT else found

    scope: Scope = {}
    for node in tree.walk():
        if node.owner is not None:
            scope[f"{node.owner}${node.value}"] = capture_column(node, look_up(node.owner, None))
        elif node.kind in ("name", "call") and node.value not in scope:
            found = look_up(node.value, _ABSENT)
            if found is not _ABSENT and not isinstance(found, ModuleType):
                scope[node.value] = snapshot(found)
    return scope
