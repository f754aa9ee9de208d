"""R's `frame$column`, which may only be another way to name a column of the data."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from calmsm.formula.syntax import Node
from calmsm.messages import suggestion
from calmsm.panel.frame import as_frame, get_series
from calmsm.panel.table import Table


@dataclass(frozen=True, eq=False)
class Qualified:
    """`values` are those of the caller's frame, or None if `data` can only be the argument."""

    node: Node
    values: pd.Series | None

    def check(self, table: Table) -> None:
        name, owner = self.node.value, self.node.owner
        if name not in table.names:
            hint = suggestion(name, table.names) if self.values is None else ""
            raise self.node.error(
                f"The data have no column {name!r}.{hint or ' Add it to them before the fit.'}"
            )
        if self.values is not None and not agree(self.values, get_series(table.frame, name)):
            raise self.node.error(
                f"Column {name!r} of {owner!r} is not the same as that of the data. For the "
                f"data's, write the name alone; for that of {owner!r}, add it to the data."
            )


def capture_column(node: Node, frame: Any) -> Qualified:
    name, owner = node.value, node.owner
    if not (isinstance(frame, Mapping) or hasattr(frame, "columns")):
        if owner == "data":
            return Qualified(node, None)
        raise node.error(
            f"There is no data frame {owner!r} where calmsm is called. Add the column to the data "
            "if they lack it, and write its name without the data frame."
        )
    if isinstance(frame, Mapping):
        if name not in frame:
            raise node.error(f"{owner!r} has no column {name!r}.{suggestion(name, frame)}")
        return Qualified(node, pd.Series(frame[name], copy=True))
    return Qualified(node, get_series(as_frame(frame), name, f"{owner}${name}").copy())


def agree(theirs: pd.Series, own: pd.Series) -> bool:
    """Row for row, or by index where the data are some of the frame's rows."""

    def same(values: pd.Series) -> bool:
        left, right = values.reset_index(drop=True), own.reset_index(drop=True)
        return left.equals(right) or left.astype(object).equals(right.astype(object))

    if len(theirs) == len(own) and same(theirs):
        return True
    has_all = theirs.index.is_unique and own.index.isin(theirs.index).all()
    return bool(has_all) and same(theirs.loc[own.index])
