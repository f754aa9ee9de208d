"""Balance over the imputed data sets of an analysis."""

from typing import Any

import numpy as np
import pandas as pd

from calmsm.analysis.study import Study
from calmsm.display.summary import Summary
from calmsm.reporting.account import WEIGHTINGS
from calmsm.reporting.balance import balance_table
from calmsm.reporting.term_labels import labelled_balance


def balance_over(
    studies: list[Study], by_visit: bool, terms: str | None, process: Any
) -> pd.DataFrame:
    """One study's balance; or of several, each row's mean and its value furthest from 0.

    A row that some data sets lack, such as a rare level, is summarised over the others.
    """
    tables = [balance_table(study, by_visit, terms, process) for study in studies]
    if len(tables) == 1:
        return tables[0]
    stacked = pd.concat(tables, ignore_index=True)
    keys = [name for name in stacked if name not in WEIGHTINGS]
    groups = stacked.groupby(keys, sort=False, dropna=False, observed=True)[WEIGHTINGS]
    lowest = groups.min()
    highest = groups.max()
    worst = highest.where(np.abs(highest) >= np.abs(lowest), lowest).add_prefix("worst_")
    table = pd.concat([groups.mean(), worst], axis=1).reset_index()
    return table[[*stacked, *worst]]


def summarise_imputed_balance(studies: list[Study], labels: Any) -> Summary:
    """For a report. The terms of the numerator are left out, as no weight balances them."""
    table = labelled_balance(
        balance_over(studies, False, None, None), labels, studies[0].table.names
    )
    if "in_numerator" in table:
        table = table[~table["in_numerator"].astype(bool)]
    keys = table[[key for key in ("strategy", "process", "level", "term") if key in table]]
    terms = pd.Index(
        [", ".join(filter(None, map(str, row))) for row in keys.to_numpy()], name="term"
    )
    worst = table[[f"worst_{name}" for name in WEIGHTINGS]].set_axis(WEIGHTINGS, axis=1)
    tables = {
        f"Mean over the {len(studies):,} data sets": table[WEIGHTINGS],
        "Furthest from 0 in any data set": worst,
    }
    shown = {name: each.set_axis(terms).dropna(axis=1, how="all") for name, each in tables.items()}
    return Summary("", {}, shown, [])
