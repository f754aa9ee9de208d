"""Running the bootstrap: seeds, workers, progress, and the count of failures."""

import uuid
from collections import Counter
from collections.abc import Generator
from contextlib import closing
from dataclasses import dataclass
from importlib.util import find_spec
from typing import Any

import numpy as np

from calmsm.arrays import Floats, Ints
from calmsm.engine.outcome import Pipeline
from calmsm.engine.replicates import Replicates, batch_size, pack, run_packed, run_replicates
from calmsm.errors import CalmsmError, NoEstimateWarning
from calmsm.messages import check_count, check_flag, is_number, warn

_TOLERATED_FAILURES = 0.05


@dataclass(frozen=True)
class Plan:
    """Enough to draw the same resamples again."""

    replicates: int
    entropy: int
    n_jobs: int | None
    progress: bool

    @classmethod
    def of(cls, replicates: Any, seed: Any, n_jobs: Any, progress: Any) -> "Plan":
        if seed is None or isinstance(seed, np.random.Generator):
            seed = np.random.default_rng(seed).integers(2**32)
        if n_jobs is not None and not (is_number(n_jobs) and n_jobs and n_jobs == int(n_jobs)):
            raise CalmsmError(f"n_jobs must be a number of workers, or -1 for all; got {n_jobs!r}.")
        return cls(
            check_count("replicates", replicates, 2),
            check_count("seed", seed, 0),
            None if n_jobs is None else int(n_jobs),
            check_flag("progress", progress),
        )


@dataclass(frozen=True, eq=False)
class Bootstrap:
    """The replicates that succeeded, with their `numbers`, and why the others failed."""

    plan: Plan
    numbers: Ints
    params: Floats
    hazards: Floats
    reasons: dict[str, int]

    @property
    def failures(self) -> int:
        return self.plan.replicates - len(self.numbers)

    def describe_failures(self) -> str:
        causes = "; ".join(f"{reason} ({count:,})" for reason, count in self.reasons.items())
        return (
            f"{self.failures:,} of {self.plan.replicates:,} bootstrap replicates failed: {causes}."
        )


def run_bootstrap(pipeline: Pipeline, plan: Plan, label: str = "") -> Bootstrap:
    parts = []
    with closing(_tasks(pipeline, plan)) as results, _progress_bar(plan, label) as bar:
        for part in results:
            parts.append(part)
            bar.update(len(part.reasons))
    params, hazards, reasons = (np.concatenate(field) for field in zip(*parts))
    numbers = np.flatnonzero(reasons == "")
    counted = dict(Counter(filter(None, reasons.tolist())).most_common())
    result = Bootstrap(plan, numbers, params[numbers], hazards[numbers], counted)
    finding = f"{label}{': ' * bool(label)}{result.describe_failures()}"
    advice = "Use fewer terms or merge sparse levels; where calibration fails, pass penalty=."
    if len(numbers) < 2:
        raise CalmsmError(f"{finding} {advice}")
    if result.failures > _TOLERATED_FAILURES * plan.replicates:
        warn(
            NoEstimateWarning,
            f"{finding} Intervals rest on the others, and may be too narrow. {advice}",
        )
    return result


def _tasks(pipeline: Pipeline, plan: Plan) -> Generator[Replicates, None, None]:
    from joblib import Parallel, delayed, effective_n_jobs
    from threadpoolctl import threadpool_limits

    size = batch_size(pipeline)
    tasks = [range(plan.replicates)[at : at + size] for at in range(0, plan.replicates, size)]
    with threadpool_limits(1):
        if effective_n_jobs(plan.n_jobs) == 1:
            yield from (run_replicates(pipeline, plan.entropy, task) for task in tasks)
        else:
            shared = uuid.uuid4().hex, pack(pipeline), plan.entropy
            parallel = Parallel(plan.n_jobs, return_as="generator", batch_size=1, max_nbytes="100K")
            yield from parallel(delayed(run_packed)(*shared, task) for task in tasks)


def _progress_bar(plan: Plan, label: str) -> Any:
    # Without ipywidgets, tqdm's notebook bar only warns that they are missing.
    if find_spec("ipywidgets"):
        from tqdm.auto import tqdm
    else:
        from tqdm import tqdm
    return tqdm(total=plan.replicates, desc=label or "Bootstrap", disable=not plan.progress)
