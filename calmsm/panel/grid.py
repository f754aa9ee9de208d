"""The order of the rows that carry a weight, chosen so that histories are slices."""

from functools import cached_property
from typing import Any

import numpy as np

from calmsm.arrays import Floats, Ints


class Grid:
    """Follow-up rows by visit, then by patient, the longest follow-up first.

    Each visit's patients are then the leading part of the visit before, so a sum over a
    patient's history is one slice per visit, whatever the leading axes.
    """

    def __init__(self, length: Ints) -> None:
        self.patients = len(length)
        self.visits = int(length.max())
        self.order = np.argsort(-length, kind="stable")
        self.sizes = np.cumsum(np.bincount(length)[::-1])[::-1][1:]
        self.starts = np.concatenate([[0], np.cumsum(self.sizes)])
        self.patient = np.concatenate([self.order[:size] for size in self.sizes])
        self._links = [
            (slice(before, before + size), slice(start, start + size))
            for before, start, size in zip(self.starts, self.starts[1:], self.sizes[1:])
        ]

    def __len__(self) -> int:
        return len(self.patient)

    @cached_property
    def visit(self) -> Ints:
        return np.repeat(np.arange(1, self.visits + 1, dtype=np.int32), self.sizes)

    def locate(self, patient: Ints, visit: Ints) -> Ints:
        place = np.empty_like(self.order)
        place[self.order] = np.arange(self.patients)
        return self.starts[visit - 1] + place[patient]

    def cumulate(self, values: Floats) -> Floats:
        """In place: the sum over this row and the patient's earlier ones."""
        for earlier, later in self._links:
            values[..., later] += values[..., earlier]
        return values

    def cumulate_back(self, values: Floats) -> Floats:
        """In place: the sum over this row and the patient's later ones."""
        for earlier, later in reversed(self._links):
            values[..., earlier] += values[..., later]
        return values

    def previous(self, values: np.ndarray, at_baseline: np.ndarray, out: Any = None) -> Any:
        """The value on the row before, given each patient's value before visit 1."""
        shifted = np.empty_like(values) if out is None else out
        shifted[..., : self.sizes[0]] = at_baseline[..., self.order[: self.sizes[0]]]
        for earlier, later in self._links:
            shifted[..., later] = values[..., earlier]
        return shifted
