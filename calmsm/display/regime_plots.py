"""What a model predicts under each regime, with its limits."""

import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from calmsm.display.curve_plots import fit_time_axis, thinned
from calmsm.display.plots import axes, label_visits, legend, plain, styles

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def regime_curves(
    table: pd.DataFrame, name: str, what: str, ax: "Axes | None", steps: bool = False
) -> "Axes":
    """`table` has the columns regime, time, estimate, lower and upper."""
    ax, handles = axes(ax, 7.0, 4.6), []
    curves = dict(list(table.groupby("regime", sort=False)))
    is_single, is_scaled = len(table) == len(curves), table["time"].dtype.kind in "iuf"
    for number, (curve, (colour, line, marker)) in enumerate(zip(curves.values(), styles())):
        curve = thinned(curve) if is_scaled else curve
        time = curve["time"].to_numpy() if is_scaled else np.arange(len(curve))
        edges = curve["lower"], curve["upper"]
        style: dict[str, Any] = {"color": colour, "linestyle": "none" if is_single else line}
        style["drawstyle"] = "steps-post" if steps else "default"
        if is_single:
            time = np.array([number])
            ax.vlines(time, *edges, color=colour)
        else:
            step: Any = "post" if steps else None
            ax.fill_between(time, *edges, step=step, color=colour, alpha=0.13, linewidth=0)
        for edge in edges:
            ax.plot(time, edge, linewidth=0.6, **style)
        marks: dict[str, Any] = {"marker": marker, "markevery": -(-len(curve) // 20), "ms": 4.5}
        handles += ax.plot(
            time, curve["estimate"], clip_on=False, **({} if steps else marks), **style
        )
    ax.set_xlabel(plain(name))
    ax.set_ylabel(plain(textwrap.fill(what, 45)))
    if is_single:
        at = f"{name} = {table['time'].iloc[0]}" if name else ""
        label_visits(ax, pd.Index(list(curves)), at)
        ax.set_xlim(-0.5, len(curves) - 0.5)
    elif is_scaled:
        fit_time_axis(ax, table["time"])
    else:
        label_visits(ax, pd.Index(curve["time"]), name)
    legend(ax, handles, list(curves))
    return ax


def mark_no_effect(ax: "Axes", value: float) -> None:
    ax.axhline(value, color="black", linewidth=0.8, zorder=0)
