"""A simulated cohort with the paper's columns and any number of visits.

On the paper's own design nobody is left after a hundred visits, and no weight is finite. Here
confounding and dropout at each visit are scaled down, so that their total stays the same.
"""

import numpy as np
import pandas as pd
from scipy.special import expit


def simulate_long(patients: int, visits: int, dropout: bool) -> pd.DataFrame:
    random, shape = np.random.default_rng(1), (patients, visits + 1)
    x = random.normal(size=(4, *shape))
    chance = expit(np.roll(x[0] + x[1] - x[2] - x[3], 1, axis=1) / (4 * np.sqrt(visits)))
    a0 = random.random(shape) < chance
    a1 = a0 & (random.random(shape) < chance)
    leaves = dropout & (random.random(shape) < 0.7 / visits * np.exp(0.3 * x[0]))
    patient, visit = np.indices(shape)
    columns = {"id": patient, "visit": visit, "a": 1 * a0 + a1, "a0": 1 * a0, "a1": 1 * a1}
    columns |= {f"x{k}": values for k, values in enumerate(x, 1)}
    columns["y"] = np.cumsum(10 * columns["a"], axis=1) + random.normal(0, 20, shape)
    present = np.cumsum(leaves, axis=1) - leaves == 0
    return pd.DataFrame({name: values[present] for name, values in columns.items()})
