"""Plots with a panel for each strategy."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

from calmsm.display.plots import axes, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Panel = Callable[["Axes"], Any]


def by_strategy(panels: Mapping[Any, Panel], ax: "Axes | None", height: float) -> "Axes":
    """One above the other, in the place of `ax`, on shared scales. Returns the first."""
    drawn = [axes(ax, 7.5, max(4.2, height * len(panels)))]
    if len(panels) > 1:
        figure = drawn[0].figure
        place = drawn[0].get_subplotspec()
        if place is None:
            drawn[0].set_axis_off()
            step = 1 / len(panels)
            boxes = [(0, 1 - (n + 1) * step, 1, 0.75 * step) for n in range(len(panels))]
            drawn = [drawn[0].inset_axes(box) for box in boxes]
        else:
            grid = place.subgridspec(len(panels), 1)
            drawn[0].set_subplotspec(grid[0])
            drawn += [figure.add_subplot(grid[n]) for n in range(1, len(panels))]
    for each, (name, draw) in zip(drawn, panels.items()):
        each.spines[["top", "right"]].set_visible(False)
        each.annotate(
            plain(name),
            (1.01, 0.5),
            xycoords="axes fraction",
            rotation=270,
            va="center",
            weight="bold",
        )
        draw(each)
        if each is not drawn[0] and (legend := each.get_legend()) is not None:
            legend.remove()
        if each is not drawn[-1]:
            each.set_xlabel("")
    lefts, rights = zip(*(each.get_xlim() for each in drawn))
    for each in drawn:
        each.set_xlim(min(lefts), max(rights))
    return drawn[0]
