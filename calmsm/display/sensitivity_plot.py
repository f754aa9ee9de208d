"""Corrected effects against the strength of unmeasured confounding."""

from itertools import cycle
from typing import TYPE_CHECKING, Any

import pandas as pd

from calmsm.display.plots import axes, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#555555")
_LINES = ("-", "--", ":", "-.")


def sensitivity_lines(table: pd.DataFrame, strength: str, what: str, ax: "Axes | None") -> "Axes":
    """A line and a band for each term, with a ring where it crosses 0."""
    ax, handles, labels = axes(ax), [], []
    terms = table.groupby("term", sort=False)
    for (term, rows), colour, line in zip(terms, cycle(_COLOURS), cycle(_LINES)):
        rows = rows.sort_values("bias")
        bias, zero = rows["bias"].to_numpy(), rows["zero_at"].iloc[0]
        style: dict[str, Any] = {"color": colour, "linestyle": line}
        if bias[0] == bias[-1]:
            ax.vlines(bias, rows["lower"], rows["upper"], color=colour)
            style["marker"] = "s"
        ax.fill_between(bias, rows["lower"], rows["upper"], color=colour, alpha=0.13, linewidth=0)
        handles += ax.plot(bias, rows["estimate"], **style)
        if bias[0] <= zero <= bias[-1]:
            ax.scatter(zero, 0, facecolor="white", edgecolor=colour, linewidth=1.5, zorder=3)
        labels.append(plain(term) + ("" if pd.isna(zero) else f" (0 at {zero:.3g})"))
    ax.axhline(0, color="black", linewidth=0.8, zorder=0)
    if table["bias"].min() <= 0 <= table["bias"].max():
        ax.axvline(0, color="0.75", linewidth=0.8, zorder=0)
    ax.set(xlabel=plain(strength), ylabel=plain(what))
    place: dict[str, Any] = {"loc": "lower center", "bbox_to_anchor": (0.5, 1.0)}
    columns = 2 if len(labels) > 1 and max(map(len, labels)) < 40 else 1
    ax.legend(handles, labels, ncols=columns, frameon=False, **place)
    return ax
