"""Adding up the weights of rows that are alike, so that a fit sees each kind once."""

from collections.abc import Sequence

import numpy as np

from calmsm.arrays import Floats, Ints, gather, sum_by

_SAMPLE = 1_000
_MOST_DENSE_CELLS = 200_000


class Pooling:
    """Row r takes the weight of case `case[r]` (none if -1), and is of kind `kind[r]`."""

    def __init__(self, columns: Sequence[Floats], case: Ints) -> None:
        self.case = case
        self._kind: Ints | None = None
        # One row of each kind.
        self.examples: Ints | slice = slice(None)
        self.kinds = len(case)
        self._shares: Floats | None = None
        sample = _fingerprint(columns, slice(None, None, max(len(case) // _SAMPLE, 1)))
        if 2 * len(np.unique(sample)) < len(sample):
            prints = _fingerprint(columns, slice(None))
            sample = prints[:: max(len(case) // _SAMPLE, 1)]
            distinct = np.unique(sample)
            kind = np.searchsorted(distinct[:-1], prints)
            if (unseen := distinct.take(kind) != prints).any():
                distinct = np.union1d(distinct, prints[unseen])
                kind = np.searchsorted(distinct, prints)
            self._kind, self.kinds = kind.astype(np.int32), len(distinct)
            self.examples = np.empty(self.kinds, dtype=np.intp)
            self.examples[kind] = np.arange(len(case))

    @property
    def kind(self) -> Ints:
        return np.arange(self.kinds, dtype=np.int32) if self._kind is None else self._kind

    def per_row(self, per_kind: Floats) -> Floats:
        return per_kind if self._kind is None else per_kind.take(self._kind, axis=-1)

    def pool(self, weights: Floats) -> Floats:
        """From a weight per case to a weight per kind."""
        cases = weights.shape[1]
        if isinstance(self.examples, slice):
            return gather(weights, self.case)
        if len(weights) == 1 or cases * self.kinds > _MOST_DENSE_CELLS:
            return sum_by(gather(weights, self.case), self.kind, self.kinds)
        if self._shares is None:
            cells = (self.case.astype(np.intp) * self.kinds + self.kind)[self.case >= 0]
            self._shares = np.bincount(cells, minlength=cases * self.kinds).reshape(cases, -1) * 1.0
        return weights @ self._shares

    def pull_back(self, per_kind: Floats, cases: int) -> Floats:
        """The transpose of `pool`."""
        return sum_by(per_kind[:, self.kind], self.case, cases)


def _fingerprint(columns: Sequence[Floats], rows: slice) -> Floats:
    """A random projection: equal for equal rows, and almost surely for no others."""
    random = np.random.default_rng(0)
    prints = np.zeros(columns[0][..., rows].shape[-1])
    for block in columns:
        for column in np.atleast_2d(block)[:, rows]:
            size = max(column.max(initial=0), -column.min(initial=0)) or 1
            prints += column * (random.uniform(1, 2) / size)
    return prints
