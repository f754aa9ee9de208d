"""Array types and helpers. Rows run along the last axis, replicates along the first."""

from collections.abc import Iterable
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

# Any, as numpy types a product of booleans and floats loosely, and Hessian guides are float32.
Floats = NDArray[Any]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]


def consecutive(sizes: Iterable[int]) -> list[slice]:
    """Slices of these sizes, one after the other."""
    return [slice(start, stop) for start, stop in pairwise(accumulate(sizes, initial=0))]


def keep_freed_memory() -> None:
    """Freeing one large block makes glibc reuse later temporaries, and not fault them in anew."""
    np.empty(30_000_000, np.uint8)
