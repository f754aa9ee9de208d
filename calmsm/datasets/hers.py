"""A simulated cohort in the form of the paper's application. It holds no real data."""

from typing import Any

import numpy as np
import pandas as pd

from calmsm.datasets.cohort import happens, stack_visits
from calmsm.messages import check_count

_FIRST, _BASELINE, _LAST = 5, 7, 12
_STRATA = ("<200", "200-500", ">500")
_LABELS = {
    "site": ["A", "B", "C", "D"],
    "race": ["black", "white", "other"],
    "therapy": ["none", "ART", "HAART"],
}
# The gain in CD4 count for each visit at each level of therapy, by baseline stratum.
_GAINS = np.array([[0.0, 12.0, 35.0], [0.0, 20.0, 30.0], [0.0, 5.0, 10.0]])


def simulate_hers(n: int = 610, *, seed: Any = None) -> pd.DataFrame:
    """Simulate a cohort shaped like the HIV Epidemiology Research Study, visits 5 to 12.

    The data are simulated, and say nothing about the real study. Visit 7 is the baseline. Each
    later visit on treatment adds a fixed gain to the CD4 count, which depends on the treatment
    and on the baseline count's stratum. A low count and a high viral load prompt treatment
    and dropout.

    Parameters
    ----------
    n : int
        Patients, all of whom reach visit 7.
    seed : int or numpy.random.Generator, optional

    Returns
    -------
    pandas.DataFrame
        ``id, visit, site, race``; ``therapy`` (ordered: none, ART, HAART), taken since the visit
        before; and ``cd4``, ``log_rna`` and ``symptoms``, measured at the visit. About 4% of the
        follow-up CD4 counts are missing, at random and never twice in a row; decisions then rest
        on the count before.

    Examples
    --------
    >>> import calmsm
    >>> calmsm.datasets.simulate_hers(seed=1).attrs["truth"]["HAART, <200"]
    35.0
    """
    n, random = check_count("n", n, 1), np.random.default_rng(seed)
    site, race = random.integers(4, size=n), random.choice(3, n, p=[0.58, 0.22, 0.2])
    usual, course = 70 + random.gamma(3.2, 105, n), random.normal(0, 55, n)
    therapy, stratum, gained = np.zeros((3, n), dtype=np.int64)
    known, log_rna, symptoms = usual, np.full(n, 3.5), np.zeros(n, dtype=np.int64)
    rows, present, missed = [], [np.ones(n, dtype=bool)], np.zeros(n, dtype=bool)
    for visit in range(_FIRST, _LAST + 1):
        need = 0.06 * (19 - np.sqrt(known)) + 0.6 * (log_rna - 3.5) + 0.1 * symptoms
        stays = happens(random, 2.7 - 0.5 * need + 0.2 * therapy) | (visit <= _BASELINE)
        present.append(present[-1] & stays)
        access = 0.15 * site - 0.2 * (race == 0) + 0.1 * (visit - _BASELINE) + need
        treated = happens(random, -0.9 + access + 1.8 * (therapy > 0))
        therapy = treated * (1 + happens(random, -1.1 + access + 1.7 * (therapy == 2)))
        gained = gained + _GAINS[stratum, therapy] * (visit > _BASELINE)
        course = 0.9 * course + random.normal(-6, 45, n)
        cd4 = np.rint(np.maximum(usual + course, 5) + gained)
        log_rna = np.round(3.7 - course / 100 - 0.35 * therapy + random.normal(0, 0.4, n), 2)
        symptoms = random.binomial(4, np.clip(0.3 - cd4 / 3000, 0.05, 1))
        if visit == _BASELINE:
            stratum = (cd4 >= 200) * 1 + (cd4 > 500)
        missed = ~missed & (random.random(n) < 0.04) & (visit > _BASELINE)
        known = np.where(missed, known, cd4)
        labs = {"cd4": np.where(missed, np.nan, cd4), "log_rna": log_rna, "symptoms": symptoms}
        rows.append({"visit": visit, "site": site, "race": race, "therapy": therapy, **labs})
    truth = {
        f"{name}, {label}": float(gain)
        for name, gains in zip(_LABELS["therapy"][1:], _GAINS.T[1:])
        for label, gain in zip(_STRATA, gains)
    }
    frame = stack_visits(rows, present[1:], truth)
    for name, levels in _LABELS.items():
        frame[name] = pd.Categorical.from_codes(frame[name], levels, ordered=name == "therapy")
    return frame
