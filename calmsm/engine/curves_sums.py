"""Running sums in which a large weight, once taken away again, leaves no rounding behind."""

from collections.abc import Iterator

import numpy as np

from calmsm.arrays import Floats, Ints


def _exact_parts(values: Floats) -> Iterator[Floats]:
    """Two vectors that add up to `values`, each rounded so that all its partial sums are exact."""
    for _ in range(2):
        pivot = np.ldexp(1.0, np.frexp(np.abs(values).sum())[1] + 2)
        part = (values + pivot) - pivot
        yield part
        values = values - part


def covering(values: Floats, first: Ints, past: Ints, size: int) -> Floats:
    """At each place j below `size`, the sum of the values with `first <= j < past`."""
    total = np.zeros(size + 1)
    for part in _exact_parts(values):
        total += np.cumsum(np.bincount(first, part, size + 1) - np.bincount(past, part, size + 1))
    return total[:-1]


def running_within(values: Floats, opening: Ints) -> Floats:
    """At each place j, the sum of the values from `opening[j]` through j."""
    total = np.zeros(len(values))
    for part in _exact_parts(values):
        through = np.cumsum(part)
        total += through - (through - part)[opening]
    return total


def accumulated(steps: Floats) -> Floats:
    """The sums of the first 0, 1, 2, ... steps, along the last axis."""
    return np.concatenate([np.zeros((*steps.shape[:-1], 1)), np.cumsum(steps, axis=-1)], axis=-1)
