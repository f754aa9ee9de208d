"""Spreading tasks over workers, with a progress bar."""

from collections.abc import Generator, Sequence
from dataclasses import dataclass
from importlib.util import find_spec
from typing import Any

from calmsm.errors import CalmsmError
from calmsm.messages import check_flag, is_number

# Where results come back only all at once, each worker gets this many tasks at a time.
_TASKS_IN_A_ROUND = 8


@dataclass(frozen=True)
class Workers:
    n_jobs: int | None
    progress: bool

    @classmethod
    def of(cls, n_jobs: Any, progress: Any) -> "Workers":
        if n_jobs is not None and not (is_number(n_jobs) and n_jobs and n_jobs % 1 == 0):
            raise CalmsmError(f"n_jobs must be a number of workers, or -1 for all; got {n_jobs!r}.")
        return cls(None if n_jobs is None else int(n_jobs), check_flag("progress", progress))

    @property
    def count(self) -> int:
        from joblib import effective_n_jobs

        return int(effective_n_jobs(self.n_jobs))

    def run(self, calls: Sequence[Any]) -> Generator[Any, None, None]:
        """The results, in order, of calls made with `joblib.delayed`."""
        from joblib import Parallel

        options: dict[str, Any] = {"batch_size": 1, "max_nbytes": "100K"}
        try:
            streaming = Parallel(self.n_jobs, return_as="generator", **options)
        except ValueError:  # The multiprocessing back end cannot stream its results.
            streaming = None
        if streaming is not None:
            yield from streaming(calls)
            return
        size = _TASKS_IN_A_ROUND * self.count
        with Parallel(self.n_jobs, **options) as parallel:
            for start in range(0, len(calls), size):
                yield from parallel(calls[start : start + size])

    def progress_bar(self, total: int, label: str) -> Any:
        # Without ipywidgets, tqdm's notebook bar only warns that they are missing.
        if find_spec("ipywidgets"):
            from tqdm.auto import tqdm
        else:
            from tqdm import tqdm
        return tqdm(total=total, desc=label, disable=not self.progress)
