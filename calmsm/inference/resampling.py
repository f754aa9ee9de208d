"""Running the bootstrap and the jackknife, and what their replicates say of any statistic."""

import uuid
from collections import Counter
from collections.abc import Generator
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from calmsm import limits
from calmsm.arrays import Floats, Ints
from calmsm.engine.pipeline import (
    Pipeline,
    Replicates,
    Scheme,
    batch_size,
    pack,
    run_packed,
    run_replicates,
)
from calmsm.errors import CalmsmError, NoEstimateWarning
from calmsm.inference.intervals import Inference, critical_value, percentiles
from calmsm.inference.workers import Workers
from calmsm.messages import check_count, warn

_TOLERATED_FAILURES = 0.05
_ADVICE = (
    "Where the calibration has no solution, pass penalty='auto' with the weights; where a model "
    "fails, use fewer terms or merge sparse levels."
)


def read_seed(seed: Any) -> int:
    if seed is None or isinstance(seed, np.random.Generator):
        seed = np.random.default_rng(seed).integers(2**32)
    return check_count("seed", seed, 0)


@dataclass(frozen=True)
class Plan:
    scheme: Scheme
    workers: Workers

    @classmethod
    def bootstrap(cls, replicates: Any, seed: Any, n_jobs: Any, progress: Any) -> "Plan":
        count = check_count("replicates", replicates, 2)
        if count > limits.REPLICATES:
            raise CalmsmError(
                f"replicates={count:,} is over the limit of {limits.REPLICATES:,}. A few thousand "
                "are enough for an interval."
            )
        return cls(Scheme("bootstrap", count, read_seed(seed)), Workers.of(n_jobs, progress))

    @classmethod
    def jackknife(cls, groups: Any, seed: Any, n_jobs: Any, progress: Any) -> "Plan":
        scheme = Scheme("jackknife", check_count("groups", groups, 2), read_seed(seed))
        return cls(scheme, Workers.of(n_jobs, progress))


@dataclass(frozen=True, eq=False)
class Resampled:
    """The estimator's `values` on the replicates that succeeded, and why the others failed.

    In the methods, `draws` is any statistic, with a row for each of those replicates.
    """

    plan: Plan
    cluster: Ints
    numbers: Ints
    values: tuple[Floats, ...]
    reasons: dict[str, int]

    @property
    def kind(self) -> str:
        return self.plan.scheme.kind

    @property
    def failures(self) -> int:
        return self.plan.scheme.replicates - len(self.numbers)

    @property
    def degrees_of_freedom(self) -> int | None:
        """Those of the jackknife's t intervals. The bootstrap's are percentiles."""
        return len(self.numbers) - 1 if self.kind == "jackknife" else None

    def counts(self, at: slice) -> Floats:
        return self.plan.scheme.counts(self.numbers[at], self.cluster)

    def _spread(self, draws: Floats) -> Floats:
        size = len(draws)
        scale = (size - 1) / size if self.kind == "jackknife" else 1 / (size - 1)
        return (draws - draws.mean(axis=0)) * np.sqrt(scale)

    def se(self, draws: Floats) -> Floats:
        return np.sqrt((self._spread(draws) ** 2).sum(axis=0))

    def limits(self, estimate: Floats, draws: Floats, alpha: float) -> Floats:
        if self.kind == "bootstrap":
            return percentiles(draws, alpha)
        margin = critical_value(alpha, self.degrees_of_freedom) * self.se(draws)
        return np.array([estimate - margin, estimate + margin])

    def inference(self, draws: Floats) -> Inference:
        spread, kept = self._spread(draws), draws if self.kind == "bootstrap" else None
        return Inference(self.kind, spread.T @ spread, kept, self.degrees_of_freedom)

    def describe(self, unit: str, refit: str) -> str:
        scheme = self.plan.scheme
        if self.kind == "jackknife":
            how = f"t intervals ({scheme.replicates:,} groups"
        else:
            how = (
                f"percentile intervals ({scheme.replicates:,} replicates, {self.failures:,} failed"
            )
        return f"{self.kind} by {unit}, with {how}, seed {scheme.entropy}; {refit})"

    def describe_failures(self) -> str:
        causes = "; ".join(f"{reason} ({count:,})" for reason, count in self.reasons.items())
        total = self.plan.scheme.replicates
        return f"{self.failures:,} of {total:,} {self.kind} replicates failed: {causes}."


def resample(pipeline: Pipeline, plan: Plan, label: str = "") -> Resampled:
    scheme, units = plan.scheme, int(pipeline.cluster.max()) + 1
    if scheme.kind == "jackknife":
        cluster = np.append(pipeline.cluster, units + np.arange(pipeline.idle))
        groups = min(scheme.replicates, units + pipeline.idle, limits.REPLICATES)
        pipeline = replace(pipeline, cluster=cluster)
        plan = replace(plan, scheme=replace(scheme, replicates=groups))
    parts: list[Replicates] = []
    bar = plan.workers.progress_bar(plan.scheme.replicates, label or scheme.kind.capitalize())
    with closing(_batches(pipeline, plan)) as results, bar:
        for part in results:
            if not parts:
                _refuse_hoard(part, plan.scheme)
            parts.append(part)
            bar.update(len(part.reasons))
    reasons = np.concatenate([part.reasons for part in parts])
    numbers = np.flatnonzero(reasons == "")
    values = tuple(np.concatenate(each)[numbers] for each in zip(*(part.values for part in parts)))
    counted = dict(Counter(filter(None, reasons.tolist())).most_common())
    result = Resampled(plan, pipeline.cluster, numbers, values, counted)
    _judge_failures(result, f"{label}{': ' * bool(label)}{result.describe_failures()}")
    return result


def _refuse_hoard(first: Replicates, scheme: Scheme) -> None:
    each = sum(values[0].size for values in first.values)
    if each * scheme.replicates > limits.REPLICATE_CELLS:
        raise CalmsmError(
            f"{scheme.replicates:,} replicates of {each:,} values each are over the limit of "
            f"{limits.REPLICATE_CELLS:,} values. Use fewer replicates, or round the times."
        )


def _judge_failures(result: Resampled, finding: str) -> None:
    if result.kind == "jackknife" and result.failures:
        raise CalmsmError(f"{finding} Leaving them out would bias the variance. {_ADVICE}")
    if len(result.numbers) < 2:
        raise CalmsmError(f"{finding} {_ADVICE}")
    if result.failures > _TOLERATED_FAILURES * result.plan.scheme.replicates:
        warn(
            NoEstimateWarning,
            f"{finding} Intervals rest on the others, and may be too narrow. {_ADVICE}",
        )


def _batches(pipeline: Pipeline, plan: Plan) -> Generator[Replicates, None, None]:
    from joblib import delayed
    from threadpoolctl import threadpool_limits

    size, numbers = batch_size(pipeline), range(plan.scheme.replicates)
    batches = [numbers[at : at + size] for at in numbers[::size]]
    with threadpool_limits(1):
        if plan.workers.count == 1:
            yield from (run_replicates(pipeline, plan.scheme, batch) for batch in batches)
        else:
            shared = uuid.uuid4().hex, pack(pipeline), plan.scheme
            yield from plan.workers.run([delayed(run_packed)(*shared, b) for b in batches])
