"""R's graphical parameters, in matplotlib's terms."""

from typing import Any, NamedTuple

import numpy as np

from calmsm.errors import CalmsmError
from calmsm.messages import check_flag, choose, is_number, listing

_NAMES = ("xlim", "ylim", "col", "lwd", "lty", "xaxt", "yaxt", "outline")
_LINES = {"solid": "-", "dashed": "--", "dotted": ":", "dotdash": "-."}


class Style(NamedTuple):
    axes: dict[str, Any]
    colour: Any
    line: dict[str, Any]
    outline: bool


def read_style(graphics: dict[str, Any], has_boxes: bool) -> Style:
    from matplotlib.colors import is_color_like

    given = {name: value for name, value in graphics.items() if value is not None}
    known = _NAMES if has_boxes else _NAMES[:-1]
    if unknown := [name for name in given if name not in known]:
        raise CalmsmError(
            f"This plot does not take {listing(unknown)}. It takes {listing(known, 10)}; set "
            "anything else on the matplotlib axes that it returns."
        )
    if "col" in given and not is_color_like(given["col"]):
        raise CalmsmError(f"col={given['col']!r} is not one matplotlib colour, such as 'grey'.")
    line: dict[str, Any] = {}
    if "lwd" in given:
        if not (is_number(width := given["lwd"]) and 0 < width < np.inf):
            raise CalmsmError(f"lwd must be a positive number; got {width!r}.")
        line["linewidth"] = width
    if "lty" in given:
        numbered = {str(number): name for number, name in enumerate(_LINES, 1)}
        name = numbered.get(str(given["lty"]), given["lty"])
        line["linestyle"] = _LINES[choose("lty", name, _LINES)]
    axes: dict[str, Any] = {
        name: _limits(name, given[name]) for name in ("xlim", "ylim") if name in given
    }
    for name in ("xaxt", "yaxt"):
        if choose(name, given.get(name, "s"), ("s", "n")) == "n":
            axes[f"{name[0]}ticks"] = []
    return Style(axes, given.get("col"), line, check_flag("outline", given.get("outline", True)))


def _limits(name: str, value: Any) -> tuple[float, ...]:
    ends = list(value) if np.iterable(value) else []
    if len(ends) != 2 or not all(is_number(e) and np.isfinite(e) for e in ends) or len({*ends}) < 2:
        raise CalmsmError(f"{name} must be two different numbers, such as (0, 8); got {value!r}.")
    return tuple(map(float, ends))
