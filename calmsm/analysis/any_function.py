"""Resampling any function of a data frame: its frames, and its answers as named numbers."""

import re
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from calmsm.arrays import Floats, Ints
from calmsm.engine.failure import Failure, Failures
from calmsm.engine.pipeline import Pipeline
from calmsm.errors import AlignmentWarning, CalmsmError, DataError, NoEstimateWarning
from calmsm.inference.resampling import Plan, Resampled, resample
from calmsm.messages import listing, warn
from calmsm.panel.frame import collect
from calmsm.panel.table import sort_rows, warn_if_long

_RETURNS = "a number, a list or array of numbers, a Series, a dict, or a fit with params"


def read_answer(answer: Any) -> pd.Series:
    """What the user's function returned, as labelled floats."""
    if not isinstance(answer, pd.Series | pd.DataFrame | Mapping):
        answer = getattr(answer, "params", answer)
    if isinstance(answer, pd.DataFrame):
        raise CalmsmError(
            f"function must return {_RETURNS}, not a table. Return one of its columns, as in "
            "table.set_index(['regime', 'time'])['estimate']."
        )
    try:
        if isinstance(answer, pd.Series | Mapping):
            series = pd.Series(answer if isinstance(answer, pd.Series) else dict(answer))
        else:
            series = pd.Series(np.atleast_1d(answer), None if np.ndim(answer) else ["estimate"])
        if answer is None or not len(series) or any(isinstance(each, str) for each in series):
            raise TypeError
        return series.astype(float).rename(None)
    except (TypeError, ValueError):
        raise CalmsmError(f"function must return {_RETURNS}; got {answer!r:.80}.") from None


@dataclass(frozen=True, eq=False)
class Patients:
    """`rows` lists the places in `data` of the first patient's rows, then the second's, ..."""

    data: Any
    id: Any
    rows: Ints
    sizes: Ints

    @classmethod
    def of(cls, data: Any, id: Any) -> "Patients":
        if isinstance(data, Mapping):
            data = pd.DataFrame(data)
        elif not isinstance(data, pd.DataFrame):
            eager = collect(data)
            data = eager if isinstance(eager, pd.DataFrame) else eager.to_native()
        table = sort_rows(data, id)
        warn_if_long(table, "id= so that whole patients are resampled")
        if len(table.ids) < 2:
            raise DataError(f"The bootstrap needs 2 or more patients; got {len(table.ids)}.")
        return cls(data, id, table.source, np.bincount(table.patient))

    def whole(self) -> Any:
        """A copy, as the function may change its argument."""
        if isinstance(self.data, pd.DataFrame):
            return self.data.copy()
        return collect(self.data).clone().to_native()

    def drawn(self, counts: Floats) -> Any:
        """Each patient's rows as often as they count, under ids from 1."""
        patients = np.repeat(np.arange(len(counts)), counts.astype(np.intp))
        sizes = self.sizes[patients]
        shift = np.cumsum(self.sizes)[patients] - np.cumsum(sizes)
        rows = self.rows[np.arange(sizes.sum()) + np.repeat(shift, sizes)]
        ids = np.repeat(np.arange(1, len(patients) + 1), sizes)
        if isinstance(self.data, pd.DataFrame):
            return self._relabelled(self.data.take(rows), ids)
        import narwhals as nw

        frame = collect(self.data)[rows]
        if self.id is not None:
            frame = frame.with_columns(nw.new_series(self.id, ids, backend=frame.implementation))
        return frame.to_native()

    def _relabelled(self, frame: pd.DataFrame, ids: Ints) -> pd.DataFrame:
        """With the new ids, whether they are a column or a level of the index."""
        if self.id is not None and self.id in frame.columns:
            frame[self.id] = ids
        names = frame.index.names
        if all(name is None for name in names):
            return frame.reset_index(drop=True)
        levels = [
            pd.Index(ids, name=name)
            if name is not None and name == self.id
            else frame.index.get_level_values(place)
            for place, name in enumerate(names)
        ]
        return frame.set_index(levels)


class _Unweighted:
    """The function makes its own weights."""

    # It may be slow, so this many rows keeps its batches short enough to share among workers.
    rows = 50_000

    def weigh(self, counts: Floats) -> tuple[Floats, Failures]:
        return counts.copy(), {}


@dataclass(frozen=True, eq=False)
class _Calls:
    function: Callable[[Any], Any]
    patients: Patients
    labels: pd.Index

    def replicate(self, weights: Floats, counts: Floats) -> tuple[tuple[Floats, ...], Failures]:
        """A replicate fails if the function raises, or gives other terms or a value not finite."""
        values = np.zeros((len(counts), len(self.labels)))
        failures = {}
        for number, drawn in enumerate(counts):
            frame = self.patients.drawn(drawn)
            try:
                with warnings.catch_warnings():
                    # They were given once, on the data themselves.
                    warnings.simplefilter("ignore")
                    warnings.simplefilter("error", AlignmentWarning)
                    answer = read_answer(self.function(frame))
            except Exception as error:
                failures[number] = Failure(_reason(error))
                continue
            if not answer.index.equals(self.labels):
                is_reordered = answer.index.is_unique and set(answer.index) == set(self.labels)
                if not (is_reordered and self.labels.is_unique):
                    failures[number] = Failure("the result has other terms than on the data")
                    continue
                answer = answer.reindex(self.labels)
            values[number] = answer
            if not np.isfinite(values[number]).all():
                failures[number] = Failure("the result is missing or infinite")
        return (values,), failures


def _reason(error: Exception) -> str:
    """Its opening words, before any number, so that failures of one kind are counted together."""
    if isinstance(error, AlignmentWarning):
        return "a Series was made for other rows; make it a column of the data"
    words = re.split(r"\n|\. |\s\(?\d", str(error), maxsplit=1)[0][:100].rstrip(".")
    return f"{type(error).__name__}: {words}" if words else type(error).__name__


def resample_function(
    function: Callable[[Any], Any], patients: Patients, plan: Plan
) -> tuple[pd.Series, Resampled]:
    """The function's answer on the data themselves, and on each resample."""
    from joblib import wrap_non_picklable_objects

    estimate = read_answer(function(patients.whole()))
    if not (is_known := np.isfinite(estimate)).all():
        raise CalmsmError(
            f"On the data themselves, function gives no finite value for "
            f"{listing(estimate.index[~is_known])}. Leave that out of what it returns."
        )
    calls = _Calls(wrap_non_picklable_objects(function), patients, estimate.index)
    # Threads that silence warnings at once could otherwise leave them silenced.
    with warnings.catch_warnings():
        resampled = resample(Pipeline(_Unweighted(), calls, np.arange(len(patients.sizes))), plan)
    if (resampled.values[0] == estimate.to_numpy()).all():
        warn(
            NoEstimateWarning,
            "Every replicate equals the estimate, so the intervals have no width. Check that "
            "function uses its argument, and not the original data or a fit made from them.",
        )
    return estimate, resampled
