"""What a summary says, before it is laid out."""

from typing import NamedTuple

import pandas as pd


class Findings(NamedTuple):
    title: str
    facts: dict[str, str]
    tables: dict[str, pd.DataFrame]
    notes: list[str]
    # What some of the tables' columns are called in print.
    headings: dict[str, str] | None = None
