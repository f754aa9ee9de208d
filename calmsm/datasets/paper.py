"""The simulation design of Yiu and Su."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from calmsm.arrays import Floats
from calmsm.datasets.cohort import happens, stack_visits
from calmsm.messages import check_count, check_flag


def simulate_paper(
    n: int = 500,
    *,
    dropout: bool = False,
    transformed: bool = False,
    visits: int = 10,
    seed: Any = None,
) -> pd.DataFrame:
    """Simulate the cohort of the paper's simulation study.

    Treatment has three ordered levels and is randomised at visit 0. Four covariates respond to
    past treatment and drive the next one. The MSM ``y ~ cum(a0 - a1) + cum(a1)`` holds, with
    effects of 10 and 20.

    Parameters
    ----------
    n : int
        Patients.
    dropout : bool
        The paper's scenario 2, in which staying depends on treatment and the covariates.
    transformed : bool
        Return transformations in place of ``x1`` to ``x4``, so that weight models which are
        linear in those columns are wrong.
    visits : int
        Follow-up visits after visit 0.
    seed : int or numpy.random.Generator, optional

    Returns
    -------
    pandas.DataFrame
        ``id, visit``; the treatment ``a`` (0, 1, 2) with its indicators ``a0`` (1 or more) and
        ``a1`` (2); ``x1`` to ``x4``, measured after the row's treatment; and the outcome ``y``.

    Examples
    --------
    >>> import calmsm
    >>> calmsm.datasets.simulate_paper(100, seed=1).attrs["truth"]
    {'cum(a0 - a1)': 10.0, 'cum(a1)': 20.0}
    """
    n, random = check_count("n", n, 1), np.random.default_rng(seed)
    dropout, transformed = check_flag("dropout", dropout), check_flag("transformed", transformed)
    x, level, total = np.zeros((4, n)), np.zeros(n, dtype=np.int64), np.zeros(n)
    rows, present = [], [np.ones(n, dtype=bool)]
    for visit in range(check_count("visits", visits, 1) + 1):
        first, second, before = 0.5 * (x[0] + x[1]), 0.2 * (x[2] + x[3]), x.sum(axis=0)
        if visit > 0:
            stays = happens(random, 1 + level + first + second)
            present.append(present[-1] & (stays | (not dropout)))
        a0 = happens(random, level + first - second)
        a1 = a0 & happens(random, level + first - second)
        level = a0.astype(np.int64) + a1
        total += level
        x = random.standard_normal((4, n))
        x[:2] *= 1 - 0.3 * level
        x[2:] += 0.5 * total
        y = 200 + 5 * (level + before + x.sum(axis=0)) + 20 * random.standard_normal(n)
        shown = {f"x{k}": v for k, v in enumerate(_distorted(x) if transformed else x, 1)}
        rows.append({"visit": visit, "a": level, "a0": a0, "a1": a1, **shown, "y": y})
    return stack_visits(rows, present, {"cum(a0 - a1)": 10.0, "cum(a1)": 20.0})


def _distorted(x: Floats) -> Floats:
    return np.array([x[0] ** 3 / 9, x[0] * x[1], np.log(abs(x[2])) + 4, expit(x[3])])
