"""What a bootstrap worker runs. It imports numpy only, so that workers start quickly."""

import pickle
import threading
from typing import Any, NamedTuple

import numpy as np

from calmsm.arrays import Floats, Ints, keep_freed_memory
from calmsm.engine.outcome import Pipeline

_CELLS_IN_A_BATCH = 200_000
_LARGEST_BATCH = 64
_loaded = threading.local()


class Replicates(NamedTuple):
    """A row per replicate; `reasons` says why one failed, and is empty for the others."""

    params: Floats
    hazards: Floats
    reasons: list[str]


def batch_size(pipeline: Pipeline) -> int:
    """It depends on the data alone, so that rounding does not depend on the workers."""
    return int(np.clip(_CELLS_IN_A_BATCH // pipeline.rows, 1, _LARGEST_BATCH))


def draw_counts(entropy: int, numbers: Any, cluster: Ints) -> Floats:
    """How often each patient is in each of these replicates, which have a stream each."""
    size = int(cluster.max()) + 1
    draws = (np.random.default_rng([entropy, n]).integers(size, size=size) for n in numbers)
    return np.array([np.bincount(drawn, minlength=size) for drawn in draws], float)[:, cluster]


def run_replicates(pipeline: Pipeline, entropy: int, numbers: range) -> Replicates:
    keep_freed_memory()
    counts = draw_counts(entropy, numbers, pipeline.cluster)
    estimate, failures = pipeline.estimate(counts)
    reasons = [failures[m].reason if m in failures else "" for m in range(len(counts))]
    return Replicates(estimate.params, estimate.hazards, reasons)


def pack(pipeline: Pipeline) -> np.ndarray:
    """As one array, which joblib maps into local workers and Dask sends to each worker once."""
    return np.frombuffer(pickle.dumps(pipeline, pickle.HIGHEST_PROTOCOL), np.uint8)


def run_packed(token: str, packed: np.ndarray, entropy: int, numbers: range) -> Replicates:
    from threadpoolctl import ThreadpoolController

    if getattr(_loaded, "token", None) != token:
        _loaded.pipeline, _loaded.pools = pickle.loads(packed.data), ThreadpoolController()
        _loaded.token = token
    with _loaded.pools.limit(limits=1):
        return run_replicates(_loaded.pipeline, entropy, numbers)
