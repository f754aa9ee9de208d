"""Which of the data's columns a formula reads during follow-up."""

import math
from collections.abc import Iterable

from calmsm.formula.evaluate import Evaluator
from calmsm.formula.syntax import Node


def columns_read_after(nodes: Iterable[Node], evaluator: Evaluator, origin: float) -> list[str]:
    """Leaves out what first() reads, and what at() reads no later than the time `origin`.

    An origin of minus infinity leaves out nothing.
    """
    table, waiting, names = evaluator.table, list(nodes), []
    while waiting:
        node = waiting.pop(0)
        time = node.argument(1, "time") if node.is_call("at") else None
        if node.is_call("first") and origin > -math.inf:
            continue
        if time is not None and table.time_value(evaluator.value(time)) <= origin:
            continue
        if node.kind == "name" and node.value in table.names:
            names.append(node.value)
        waiting.extend(node.args)
    return list(dict.fromkeys(names))
