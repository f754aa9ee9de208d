"""What the simulators share."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from calmsm.arrays import Bools, Floats


def happens(random: np.random.Generator, eta: Floats) -> Bools:
    """An event with these log odds."""
    return random.random(len(eta)) < expit(eta)


def stack_visits(
    visits: list[dict[str, Any]], present: list[Bools], truth: dict[str, float]
) -> pd.DataFrame:
    """From each visit's columns to a long frame, sorted by patient."""
    patients, seen = len(present[0]), np.column_stack(present)
    columns = {"id": np.repeat(np.arange(1, patients + 1), seen.sum(axis=1))}
    for name in visits[0]:
        values = np.column_stack([np.broadcast_to(each[name], patients) for each in visits])[seen]
        columns[name] = values.astype(np.int64) if values.dtype == bool else values
    frame = pd.DataFrame(columns, copy=False)
    frame.attrs["truth"] = truth
    return frame
