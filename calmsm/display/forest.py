"""A forest plot of the same terms under several methods."""

import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from calmsm.display.plots import axes, legend, plain, plain_log_ticks, styles

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# With more terms than this, a legend names the methods, and each term takes one row.
_MOST_SPELLED_OUT = 4


def forest(
    table: pd.DataFrame, terms: list[str], what: str, is_ratio: bool, ax: "Axes | None"
) -> "Axes":
    """`table` has method, estimate, lower and upper; within a method, a row for each of `terms`."""
    methods = dict(list(table.groupby("method", sort=False)))
    is_spelled_out, pitch = len(terms) <= _MOST_SPELLED_OUT, len(methods) + 1.5
    ax = axes(ax, 7.5, 1.5 + pitch * len(terms) * (0.24 if is_spelled_out else 0.07))
    tops, handles = np.arange(len(terms)) * pitch, []
    for number, (rows, (colour, _, marker)) in enumerate(zip(methods.values(), styles()), 1):
        ax.hlines(tops + number, rows["lower"], rows["upper"], color=colour, linewidth=1.2)
        style: dict[str, Any] = {"color": colour, "ms": 6 if is_spelled_out else 4}
        handles += ax.plot(rows["estimate"], tops + number, marker, **style)
    ax.axvline(int(is_ratio), color="black", linewidth=0.8, zorder=0)
    if is_spelled_out:
        places = (tops[:, None] + np.arange(1, len(methods) + 1)).ravel()
        ax.set_yticks(places, [plain(name) for name in methods] * len(terms), fontsize=9)
        across = ax.get_yaxis_transform()
        for top, term in zip(tops, terms):
            ax.axhspan(top - 0.5, top + 0.4, color="0.85", linewidth=0, zorder=2)
            ax.text(0.01, top, plain(term), transform=across, va="center", weight="bold", size=9)
    else:
        names = [plain(textwrap.fill(term, 40)) for term in terms]
        ax.set_yticks(tops + (len(methods) + 1) / 2, names, fontsize=8.5)
        for top in tops[::2]:
            ax.axhspan(top - 0.25, top + pitch - 0.25, color="0.94", linewidth=0, zorder=-1)
        legend(ax, handles, list(methods))
    if is_ratio:
        ax.set_xscale("log")
        plain_log_ticks(ax.xaxis, ax.get_xlim()[1] / ax.get_xlim()[0])
    ax.set_ylim(pitch * len(terms) - 0.5, -0.5)
    ax.set_xlabel(plain(textwrap.fill(what, 55)))
    return ax
