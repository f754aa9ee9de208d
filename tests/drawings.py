"""Reading back what a reader sees in a plot, however its lines and bands were specified."""

import numpy as np
from matplotlib.collections import PolyCollection


def _crossings(vertices, x):
    """The heights at which a path crosses the vertical line at x."""
    left, right = vertices[:-1], vertices[1:]
    crosses = (left[:, 0] - x) * (right[:, 0] - x) < 0
    left, right = left[crosses], right[crosses]
    slopes = (right[:, 1] - left[:, 1]) / (right[:, 0] - left[:, 0])
    return np.sort(left[:, 1] + slopes * (x - left[:, 0]))


def heights(line, places):
    """The height of a line at each place, none of which may be at a step."""
    return np.concatenate([_crossings(line.get_path().vertices, x) for x in places])


def bands(ax, places):
    """By band and place, the lower and the upper edge."""
    shaded = [each for each in ax.collections if isinstance(each, PolyCollection)]
    return np.array([[_crossings(b.get_paths()[0].vertices, x) for x in places] for b in shaded])


def legend_of(ax):
    """The colour of each entry, by its text."""
    legend = ax.get_legend()
    entries = zip(legend.get_texts(), legend.legend_handles, strict=True)
    return {text.get_text(): handle.get_color() for text, handle in entries}


def line_named(ax, name):
    """The line that a reader matches to this entry of the legend."""
    (line,) = [line for line in ax.lines if line.get_color() == legend_of(ax)[name]]
    return line


def counts_beneath(ax):
    """Each line's label, and its number at each tick."""
    cells = np.reshape([text.get_text() for text in ax.texts[1:]], (-1, len(ax.get_xticks()) + 1))
    return {label: [int(n.replace(",", "")) for n in numbers] for label, *numbers in cells}
