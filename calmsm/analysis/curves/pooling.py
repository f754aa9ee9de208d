"""Which curves from imputed data sets can be pooled, and how they are lined up."""

import numpy as np
import pandas as pd

from calmsm.analysis.curves.tables import Tables
from calmsm.analysis.imputations import kind_of_weights, require_match


def check_curves(fits: list[Tables]) -> None:
    models = [fit.model for fit in fits]
    require_match("formula", ["".join(model.formula.text.split()) for model in models])
    require_match("weights", [kind_of_weights(model.study) for model in models])
    require_match("conf_type", [fit.fitted.conf_type for fit in fits])
    remedy = "Give each data set the same ones, in one order: merge a rare level, and fix any cuts."
    require_match("groups", [model.labels for model in models], remedy)
    require_match("events", [model.events.labels for model in models], remedy)


def complete_df(fits: list[Tables]) -> float:
    """Only a jackknife has degrees of freedom of its own."""
    resampled = [fit.replicates.resampled for fit in fits if fit.replicates is not None]
    return min((each.degrees_of_freedom or np.inf for each in resampled), default=np.inf)


def on_shared_times(lines: list[pd.DataFrame]) -> list[pd.DataFrame]:
    """One curve of each data set, at the times of all of them, until the first one ends."""
    times = np.unique(np.concatenate([line["time"] for line in lines]))
    first, last = (max(t["time"].min() for t in lines), min(t["time"].max() for t in lines))
    times = times[(times >= first) & (times <= last)]
    return [
        line.iloc[line["time"].searchsorted(times, "right") - 1].assign(time=times)
        for line in lines
    ]
