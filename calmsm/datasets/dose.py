"""A cohort with a continuous dose that is adjusted to a marker."""

from typing import Any

import numpy as np
import pandas as pd

from calmsm.datasets.cohort import stack_visits
from calmsm.messages import check_count


def simulate_dose(n: int = 1000, *, visits: int = 4, seed: Any = None) -> pd.DataFrame:
    """Simulate a continuous dose under time-varying confounding.

    A high marker raises the next dose and lowers the outcome; each dose lowers the marker for
    good. The MSM ``y ~ cum(dose)`` holds, with an effect of 1.

    Parameters
    ----------
    n : int
        Patients.
    visits : int
        Follow-up visits after visit 0, at which the dose is 0.
    seed : int or numpy.random.Generator, optional

    Returns
    -------
    pandas.DataFrame
        ``id, visit, dose``, and ``marker`` and ``y``, measured after the row's dose. The dose is
        normal, with a mean that is linear in the previous dose and marker.

    Examples
    --------
    >>> import calmsm
    >>> calmsm.datasets.simulate_dose(100, seed=1).attrs["truth"]
    {'cum(dose)': 1.0}
    """
    n, random = check_count("n", n, 1), np.random.default_rng(seed)
    dose, total, own = np.zeros(n), np.zeros(n), random.standard_normal(n)
    marker, rows = own, []
    for visit in range(check_count("visits", visits, 1) + 1):
        if visit > 0:
            dose = 1 + 0.3 * dose + 0.3 * marker + random.standard_normal(n)
            total, own = total + dose, 0.7 * own + 0.7 * random.standard_normal(n)
            marker = own - 0.1 * total
        y = 0.8 * total - 2 * marker + random.standard_normal(n)
        rows.append({"visit": visit, "dose": dose, "marker": marker, "y": y})
    return stack_visits(rows, [np.ones(n, dtype=bool)] * len(rows), {"cum(dose)": 1.0})
