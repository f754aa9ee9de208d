"""ipwplot: the distribution of a vector of weights."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from calmsm import limits
from calmsm.arrays import Floats
from calmsm.display import plots
from calmsm.errors import CalmsmError, DataError
from calmsm.ipw.style import Style, read_style
from calmsm.messages import check_flag, is_number
from calmsm.panel.table import sort_rows

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def ipwplot(
    weights: Any,
    timevar: Any = None,
    binwidth: float | None = None,
    logscale: bool = True,
    xlab: str | None = None,
    ylab: str | None = None,
    main: str = "",
    ref: bool = True,
    *,
    ax: "Axes | None" = None,
    **graphics: Any,
) -> "Axes":
    """Plot weights as a density, or as box plots over time, as R's ``ipwplot``.

    Parameters
    ----------
    weights : array-like
        Missing weights, such as those on baseline rows, are not drawn.
    timevar : array-like, optional
        Each row's time. Rows are grouped by ``round(timevar / binwidth) * binwidth``.
    binwidth : float, optional
        By default each distinct time has a box.
    logscale : bool, default True
        Draw the natural logarithm of the weights.
    xlab, ylab, main : str, optional
        The axis labels and the title.
    ref : bool, default True
        Draw a line at a weight of 1.
    ax : matplotlib.axes.Axes, optional
    **graphics
        R's ``xlim`` and ``ylim``, on the scale that is drawn (boxes stand at 1, 2, ...); ``col``,
        a matplotlib colour for the curve or the boxes; ``lwd``; ``lty``; ``xaxt="n"`` and
        ``yaxt="n"``, which hide the ticks; and ``outline=False``, which hides the dots beyond the
        whiskers. Set anything else on the axes returned.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import calmsm
    >>> data, weights, fit = calmsm.datasets.example()
    >>> calmsm.ipw.ipwplot(weights.initial, data["visit"], binwidth=2).get_ylabel()
    'log(weights)'
    """
    logscale, ref = check_flag("logscale", logscale), check_flag("ref", ref)
    style = read_style(graphics, has_boxes=timevar is not None)
    if binwidth is not None and (timevar is None or not (is_number(binwidth) and binwidth > 0)):
        raise CalmsmError(f"binwidth must be a positive number, with timevar; got {binwidth!r}.")
    if np.ndim(weights) != 1 or not len(weights):
        raise DataError("weights must be a vector, such as result.ipw_weights.")
    table = sort_rows(pd.Series(weights).to_frame("weights"))
    values = table.vector("weights", "weights")
    drawn = ~np.isnan(values)
    if (bad := np.isinf(values) | ((values <= 0) & logscale) | ~drawn.any()).any():
        raise DataError(f"weights must be positive numbers, but are not on {table.describe(bad)}.")
    values, name = (np.log(values), "log(weights)") if logscale else (values, "weights")
    ax = plots.axes(ax)
    if timevar is None:
        _density(ax, values[drawn], style)
        labels = name, "density"
    else:
        times = table.vector(timevar, "timevar")[drawn]
        if not (is_known := np.isfinite(times)).all():
            rows = table.describe(np.flatnonzero(drawn)[~is_known])
            raise DataError(f"timevar is missing on {rows}. Fill it in, or leave those rows out.")
        times = times if binwidth is None else np.round(times / binwidth) * binwidth
        _boxes(ax, values[drawn], times, style)
        labels = str(getattr(timevar, "name", None) or "time"), name
    if ref:
        line: Any = ax.axvline if timevar is None else ax.axhline
        line(0 if logscale else 1, color="black", linestyle="--", linewidth=0.8)
    xlab, ylab = (own if given is None else given for given, own in zip((xlab, ylab), labels))
    ax.set(xlabel=plots.plain(xlab), ylabel=plots.plain(ylab), title=plots.plain(main))
    ax.set(**style.axes)
    return ax


def _boxes(ax: "Axes", values: Floats, times: Floats, style: Style) -> None:
    groups = pd.Series(values).groupby(times)
    if groups.ngroups > limits.BOXES:
        raise limits.LimitError(
            f"timevar gives {groups.ngroups:,} boxes; the limit is {limits.BOXES:,}. Pass a wider "
            f"binwidth, in the units of timevar, such as {np.ptp(times) / 20:.2g}."
        )
    labels, boxes = zip(*groups)
    lines = {"color": "black", **style.line}
    ax.boxplot(
        boxes,
        showfliers=style.outline,
        patch_artist=style.colour is not None,
        boxprops=lines if style.colour is None else {"facecolor": style.colour, **style.line},
        whiskerprops=lines,
        capprops=lines,
        medianprops=lines,
        flierprops={"markersize": 2.5},
        manage_ticks=False,
    )
    plots.label_visits(ax, pd.Index(labels), "")
    # As in R, the boxes stand at 1, 2, ..., and xlim counts them so.
    ax.set_xticks(ax.get_xticks() + 1, [text.get_text() for text in ax.get_xticklabels()])
    ax.set_xlim(0.5, len(boxes) + 0.5)


def _density(ax: "Axes", values: Floats, style: Style) -> None:
    """With the bandwidth of R's density(), which a few large weights do not inflate."""
    if np.ptp(values) == 0:
        ax.axvline(values[0], color=style.colour, **style.line)
        return
    low, high = np.quantile(values, [0.25, 0.75])
    spread = min(values.std(ddof=1), (high - low) / 1.34 or np.inf)
    bandwidth = 0.9 * max(spread, 1e-9 * np.ptp(values)) * len(values) ** -0.2
    grain = bandwidth / 100
    centres, counts = np.unique(np.round((values - low) / grain), return_counts=True)
    centres = centres * grain + low
    # Equal steps, but only near the data: one far weight must not coarsen the whole curve.
    step = bandwidth / 8
    near = np.unique(np.round((centres - low) / step))
    points = np.unique(near[:, None] + np.arange(-32, 33)) * step + low
    reach = np.searchsorted(centres, points[:, None] + np.array([-6, 6]) * bandwidth)
    heights = [
        counts[first:last] @ np.exp(-(((centres[first:last] - point) / bandwidth) ** 2) / 2)
        for point, (first, last) in zip(points, reach)
    ]
    density = np.array(heights) / (len(values) * bandwidth * np.sqrt(2 * np.pi))
    ax.plot(points, density, color=style.colour, **style.line)
