"""An HIV-like survival cohort in which a marginal structural Cox model holds exactly."""

from typing import Any

import numpy as np
import pandas as pd

from calmsm.datasets.cohort import happens, stack_visits
from calmsm.messages import check_count

_LOG_HAZARD_RATIO = float(np.log(0.5))
_UNTREATED_HAZARD = 0.04


def simulate_hiv(n: int = 2000, *, visits: int = 10, seed: Any = None) -> pd.DataFrame:
    """Simulate a cohort with treatment initiation, dropout and death.

    Each patient has an unseen survival time without treatment, which is exponential. Treatment
    halves the rate at which it is used up, so the true hazard ratio is 0.5. A short time to live
    shows as a low CD4 count, which prompts treatment and dropout; treatment then raises it.

    Parameters
    ----------
    n : int
        Patients.
    visits : int
        The longest follow-up, in visits one time unit apart.
    seed : int or numpy.random.Generator, optional

    Returns
    -------
    pandas.DataFrame
        A row per interval ``(start, stop]``, numbered by ``visit`` from 1. ``cd4`` is measured
        at its start, before ``art`` is decided, as R's ipw expects. ``death`` flags a death
        within it, and ``dropout`` the last row of a patient who is lost after it. ``sex`` and
        ``age`` affect treatment and dropout only.

    Examples
    --------
    >>> import calmsm, numpy as np
    >>> cohort = calmsm.datasets.simulate_hiv(100, seed=1)
    >>> float(np.exp(cohort.attrs["truth"]["art"]))
    0.5
    """
    n, random = check_count("n", n, 1), np.random.default_rng(seed)
    visits = check_count("visits", visits, 1)
    sex, age = random.integers(2, size=n), np.rint(random.normal(38, 9, n).clip(18, 70))
    left = random.exponential(1 / _UNTREATED_HAZARD, n)
    own, art, treated_for = random.normal(0, 2.5, n), np.zeros(n, dtype=bool), np.zeros(n)
    rows, present = [], [np.ones(n, dtype=bool)]
    for visit in range(1, visits + 1):
        root = 21 + own - 7 * np.exp(-left / 6) + 3 * (1 - 0.6**treated_for)
        cd4 = np.rint((root + random.normal(0, 1.5, n)).clip(2) ** 2)
        low = 19 - np.sqrt(cd4)
        art = art | happens(random, -2.1 + 0.22 * low + 0.3 * sex + 0.01 * (age - 38))
        rate = np.exp(_LOG_HAZARD_RATIO * art)
        death = left <= rate
        lost = happens(random, -2.9 + 0.12 * low - 0.4 * art - 0.02 * (age - 38))
        lost &= ~death & (visit < visits)
        times = {"visit": visit, "start": visit - 1, "stop": visit, "sex": sex, "age": age}
        rows.append({**times, "cd4": cd4, "art": art, "death": death, "dropout": lost})
        present.append(present[-1] & ~death & ~lost)
        left, treated_for = np.maximum(left - rate, 0), treated_for + art
    return stack_visits(rows, present[:-1], {"art": _LOG_HAZARD_RATIO})
