"""ipwplot: the distribution of a vector of weights."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from calmsm.display import plots
from calmsm.errors import CalmsmError, DataError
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
        _density(ax, values[drawn])
        labels = name, "density"
    else:
        times = table.vector(timevar, "timevar")[drawn]
        times = times if binwidth is None else np.round(times / binwidth) * binwidth
        groups = dict(list(pd.Series(values[drawn]).groupby(times)))
        ax.boxplot(
            list(groups.values()),
            positions=range(len(groups)),
            medianprops={"color": "black"},
            flierprops={"markersize": 2.5},
        )
        plots.label_visits(ax, pd.Index(list(groups)), "")
        labels = str(getattr(timevar, "name", None) or "time"), name
    if ref:
        line: Any = ax.axvline if timevar is None else ax.axhline
        line(0 if logscale else 1, color="black", linestyle="--", linewidth=0.8)
    xlab, ylab = (own if given is None else given for given, own in zip((xlab, ylab), labels))
    ax.set(xlabel=plots.plain(xlab), ylabel=plots.plain(ylab), title=plots.plain(main))
    return ax


def _density(ax: "Axes", values: np.ndarray) -> None:
    from scipy.stats import gaussian_kde

    if np.ptp(values) == 0:
        ax.axvline(values[0])
        return
    density = gaussian_kde(values, "silverman")
    margin = 3 * float(np.sqrt(density.covariance[0, 0]))
    points = np.linspace(values.min() - margin, values.max() + margin, 300)
    ax.plot(points, density(points))
