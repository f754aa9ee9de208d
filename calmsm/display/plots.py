"""The plots. Series differ by marker, line or fill as well as by colour."""

from collections.abc import Sequence
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from calmsm.arrays import Floats, Ints

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#555555")
_LINES = ("-", "--", ":", "-.")
_MARKERS = ("o", "s", "^", "D", "v", "P")
_WEIGHTINGS: dict[str, dict[str, Any]] = {
    "unweighted": {"marker": "x", "color": "#555555", "linestyle": ":"},
    "initial": {"marker": "o", "color": "#D55E00", "linestyle": "--", "markerfacecolor": "none"},
    "calibrated": {"marker": "s", "color": "#0072B2", "linestyle": "-", "markersize": 4.5},
}
_IMBALANCE = "standardised difference or correlation"


def axes(ax: "Axes | None", width: float = 7.0, height: float = 4.2) -> "Axes":
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=(width, height), layout="constrained")[1]
        ax.spines[["top", "right"]].set_visible(False)
    return ax


def plain(text: Any) -> str:
    """Matplotlib would read text between dollar signs as mathematics."""
    return str(text).replace("$", r"\$")


def _legend(ax: "Axes", handles: Sequence[Any], labels: Sequence[Any]) -> None:
    texts, columns = [plain(label) for label in labels], min(len(labels), 3) or 1
    place: dict[str, Any] = {"loc": "lower center", "bbox_to_anchor": (0.5, 1.0)}
    ax.legend(handles, texts, ncols=columns, frameon=False, columnspacing=1.2, **place)


def label_visits(ax: "Axes", labels: pd.Index, name: str) -> None:
    texts = [f"{x:g}" for x in labels] if labels.dtype.kind == "f" else list(labels.astype(str))
    is_long = max(map(len, texts), default=0) > 5
    shown = range(0, len(texts), len(texts) // 15 + 1)
    tilt: dict[str, Any] = {"rotation": 35, "ha": "right"} if is_long else {}
    ax.set_xticks(shown, [plain(texts[place]) for place in shown], **tilt)
    ax.set_xlabel(plain(name))


def weights_by_visit(
    groups: dict[str, Floats], visit: Ints, labels: pd.Index, name: str, ax: "Axes | None"
) -> "Axes":
    """Whiskers reach the 5th and 95th percentiles; the rows beyond are dots."""
    visits, place = np.unique(visit, return_inverse=True)
    ax = axes(ax, min(max(7, len(visits) * 0.28), 13))
    order, ends = np.argsort(place, kind="stable"), np.cumsum(np.bincount(place))[:-1]
    width, handles = 0.76 / len(groups), []
    for number, values in enumerate(groups.values()):
        drawn = ax.boxplot(
            np.split(values[order], ends),
            positions=np.arange(len(visits)) + (number - (len(groups) - 1) / 2) * width,
            widths=width * 0.85,
            whis=(5, 95),
            patch_artist=True,
            manage_ticks=False,
            showcaps=False,
            boxprops={"facecolor": "#3C93C6" if number else "white", "linewidth": 0.8},
            medianprops={"color": "black"},
            flierprops={"marker": ".", "markersize": 2, "alpha": 0.5, "rasterized": True},
        )
        handles.append(drawn["boxes"][0])
    ax.set(yscale="log", ylabel="Weight", xlim=(-0.7, len(visits) - 0.3))
    label_visits(ax, labels[visits], name)
    if len(groups) > 1:
        _legend(ax, handles, list(groups))
    return ax


def _drawn_weightings(table: pd.DataFrame) -> list[str]:
    return [name for name in _WEIGHTINGS if table[name].notna().any()]


def love(table: pd.DataFrame, ax: "Axes | None") -> "Axes":
    ax = axes(ax, 7.5, max(3, 1.2 + 0.21 * len(table)))
    groups = table["process"] + " " + table.get("level", "")
    places, names = np.arange(len(table)), _drawn_weightings(table)
    handles = [
        ax.plot(table[name], places, **{**_WEIGHTINGS[name], "linestyle": "none"})[0]
        for name in names
    ]
    for edge in np.flatnonzero((groups != groups.shift()).to_numpy()[1:]):
        ax.axhline(edge + 0.5, color="black", linewidth=0.6)
    ax.axvline(0, color="black", linewidth=0.8, zorder=0)
    ax.axvspan(-0.1, 0.1, color="0.93", zorder=-1)
    prefixes = groups.str.strip() + ": " if groups.nunique() > 1 else ""
    ax.set_yticks(places, [plain(label) for label in prefixes + table["term"]], fontsize=8.5)
    ax.set(ylim=(len(table) - 0.4, -0.6), xlabel=_IMBALANCE.capitalize())
    ax.grid(axis="y", color="0.88", linewidth=0.5)
    ax.set_axisbelow(True)
    _legend(ax, handles, names)
    return ax


def balance_over_time(table: pd.DataFrame, name: str, ax: "Axes | None") -> "Axes":
    ax, names = axes(ax), _drawn_weightings(table)
    worst = table[names].abs().groupby(table["time"], observed=True).max()
    handles = [ax.plot(worst[each].to_numpy(), **_WEIGHTINGS[each])[0] for each in names]
    ax.axhspan(0, 0.1, color="0.93", zorder=-1)
    ax.set(ylim=(0, None), ylabel=f"Largest absolute imbalance\n({_IMBALANCE})")
    label_visits(ax, worst.index, name)
    _legend(ax, handles, names)
    return ax


def overlap(groups: dict[str, Floats], what: str, ax: "Axes | None") -> "Axes":
    ax, handles = axes(ax), []
    edges = np.histogram_bin_edges(np.concatenate(list(groups.values())), 30)
    for values, colour, line in zip(groups.values(), _COLOURS, _LINES):
        share = np.histogram(values, edges)[0] / max(len(values), 1)
        ax.stairs(share, edges, color=colour, alpha=0.12, fill=True)
        handles.append(ax.stairs(share, edges, color=colour, linestyle=line, linewidth=1.6))
    ax.set(xlabel=plain(what), ylabel="Share of the group's rows")
    _legend(ax, handles, list(groups))
    return ax


def regime_curves(table: pd.DataFrame, name: str, what: str, ax: "Axes | None") -> "Axes":
    ax, handles = axes(ax), []
    curves = dict(list(table.groupby("regime", sort=False)))
    styles = zip(cycle(_COLOURS), cycle(_LINES), cycle(_MARKERS))
    for number, (curve, (colour, line, marker)) in enumerate(zip(curves.values(), styles)):
        is_scaled = curve["time"].dtype.kind in "iuf" and len(curve) > 1
        time = curve["time"].to_numpy() if is_scaled else np.arange(len(curve))
        if len(curve) == 1:
            time = time + number
            ax.vlines(time, curve["lower"], curve["upper"], color=colour)
        ax.fill_between(time, curve["lower"], curve["upper"], color=colour, alpha=0.13, linewidth=0)
        for edge in ("lower", "upper"):
            ax.plot(time, curve[edge], color=colour, linestyle=line, linewidth=0.6)
        style: dict[str, Any] = {"color": colour, "linestyle": line, "marker": marker}
        every = -(-len(curve) // 20)
        handles += ax.plot(time, curve["estimate"], markevery=every, markersize=4.5, **style)
    ax.set(xlabel=plain(name), ylabel=plain(what))
    ax.locator_params(axis="x", integer=table["time"].dtype.kind in "iu")
    if len(curve) == 1:
        label_visits(ax, pd.Index(list(curves)), "")
        ax.set_xlim(-0.5, len(curves) - 0.5)
    elif not is_scaled:
        label_visits(ax, pd.Index(curve["time"]), name)
    _legend(ax, handles, list(curves))
    return ax
