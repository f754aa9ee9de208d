"""A matrix left in parts, one above the other, as a joined copy may not fit in memory."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from calmsm.arrays import Floats, consecutive
from calmsm.models.gram import row_blocks


class Stacked(NamedTuple):
    parts: list[Floats]
    places: list[slice]

    @classmethod
    def of(cls, *parts: Floats) -> "Stacked":
        return cls(list(parts), consecutive(map(len, parts)))

    def dense(self) -> Floats:
        return np.vstack(self.parts)

    def columns(self, at: slice) -> "Stacked":
        return Stacked([part[:, at] for part in self.parts], self.places)

    def blocks(self) -> Iterator[tuple[slice, "Stacked"]]:
        for at in row_blocks(self.parts[0].shape[1], batch=16):
            yield at, self.columns(at)

    def tilt(self, multipliers: Floats) -> Floats:
        return np.add.reduce([multipliers[at] @ part for at, part in zip(self.places, self.parts)])

    def totals(self, weights: Floats) -> Floats:
        return np.concatenate([part @ weights for part in self.parts])

    def add_gram(self, weights: Floats, total: Floats) -> None:
        """Only the blocks on and below the diagonal; `mirrored` completes them."""
        for number, (rows, part) in enumerate(zip(self.places, self.parts)):
            weighted = part * weights
            for columns, other in zip(self.places[: number + 1], self.parts):
                total[rows, columns] += weighted @ other.T

    def gram(self, weights: Floats) -> Floats:
        total = np.zeros((self.places[-1].stop,) * 2)
        for at, block in self.blocks():
            block.add_gram(weights[at], total)
        return mirrored(total)


def mirrored(lower: Floats) -> Floats:
    return np.tril(lower) + np.tril(lower, -1).T
