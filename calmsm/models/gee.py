"""A linear model with a working correlation within patients, estimated as R's geepack does.

A correlation is fitted by least squares to the products of a patient's residuals, a pair weighing
the product of its two weights. `solve` does that, and divides the columns by the fitted matrices.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from calmsm.arrays import Floats, Ints

_BLOCK_CELLS = 2_000_000
# A cell of a Fourier transform costs about as much as this many pairs of rows.
_PAIRS_A_CELL = 4
_ITERATIONS = 100


class Clusters:
    """Rows sorted by patient and `wave`, the rank of their time."""

    def __init__(self, patient: Ints, wave: Ints) -> None:
        self.wave = wave
        self.waves = int(wave.max()) + 1
        self.is_first = np.append(True, patient[1:] != patient[:-1])
        self.patient = np.cumsum(self.is_first) - 1
        self.starts = np.flatnonzero(self.is_first)
        self.sizes = np.diff(self.starts, append=len(patient))
        self.pairs = int(self.sizes @ (self.sizes - 1)) // 2
        # What one pass over the lags costs, counted in pairs.
        self.work = min(self.pairs, _PAIRS_A_CELL * len(self.sizes) * self.waves)

    def sums(self, values: Floats) -> Floats:
        """From (..., rows) to (..., patients)."""
        return np.add.reduceat(values, self.starts, axis=-1)

    def by_wave(self, values: Floats) -> Iterator[Floats]:
        """Blocks of patients by waves, with 0 where a patient has no row."""
        edges = [*self.starts[:: max(_BLOCK_CELLS // self.waves, 1)], len(values)]
        for rows in map(slice, edges[:-1], edges[1:]):
            patient = self.patient[rows] - self.patient[rows.start]
            block = np.zeros((patient[-1] + 1, self.waves))
            block[patient, self.wave[rows]] = values[rows]
            yield block

    def lagged_products(self, values: Floats) -> Floats:
        """For each lag from 1, the sum of products over the pairs that are so many waves apart."""
        if self.work < self.pairs:
            size = 1 << (2 * self.waves - 1).bit_length()
            power = sum((np.abs(np.fft.rfft(b, size)) ** 2).sum(0) for b in self.by_wave(values))
            return np.fft.irfft(power, size)[1 : self.waves]
        totals = np.zeros(self.waves)
        is_last = np.roll(self.is_first, -1)
        early = late = np.arange(len(values))
        while (goes_on := ~is_last[late]).any():
            early = early[goes_on]
            late = late[goes_on] + 1
            np.add.at(totals, self.wave[late] - self.wave[early], values[early] * values[late])
        return totals[1:]


class _Exchangeable:
    def __init__(self, clusters: Clusters, weights: Floats) -> None:
        self.clusters = clusters
        self.weights = weights

    def _products(self, values: Floats) -> float:
        """The sum of products over each patient's ordered pairs of rows."""
        return float((self.clusters.sums(values) ** 2).sum() - values @ values)

    def solve(self, residuals: Floats, columns: Floats) -> Floats:
        """(1 - alpha) I + alpha J has an inverse in closed form."""
        alpha = self._products(self.weights * residuals) / self._products(self.weights)
        shared = self.clusters.sums(columns) * alpha / (1 + (self.clusters.sizes - 1) * alpha)
        return (columns - shared[:, self.clusters.patient]) / (1 - alpha)


class _Autoregressive:
    def __init__(self, clusters: Clusters, weights: Floats) -> None:
        self.clusters = clusters
        self.weights = weights
        counts = clusters.lagged_products(weights)
        self.lags = np.flatnonzero(counts > 1e-12 * counts.max()) + 1
        self.counts = counts[self.lags - 1]
        # Where the last search found the decay, and the next one starts.
        self.bracket = (0.0, 0.0)

    def solve(self, residuals: Floats, columns: Floats) -> Floats:
        """The rows form a Markov chain, so the inverse joins each row to its neighbours only."""
        totals = self.clusters.lagged_products(self.weights * residuals)[self.lags - 1]
        gaps = np.diff(self.clusters.wave, prepend=0).clip(min=1)
        carried = np.where(self.clusters.is_first, 0, self._best_decay(totals) ** gaps)
        innovations = (columns - carried * np.roll(columns, 1, axis=1)) / (1 - carried**2)
        return innovations - np.roll(carried * innovations, -1, axis=1)

    def _best_decay(self, totals: Floats) -> float:
        """The alpha whose powers best fit the mean products at each lag."""
        from scipy.optimize import brentq

        def terms(alpha: float) -> tuple[Ints, Floats, Floats]:
            """Without the lags at which the correlation has died away."""
            reach = np.searchsorted(self.lags, 2 - 60 / np.log(max(abs(alpha), 1e-9)))
            return self.lags[:reach], self.counts[:reach], totals[:reach]

        def loss(alpha: float) -> float:
            lags, counts, products = terms(alpha)
            fitted = alpha**lags
            return float(fitted @ (counts * fitted - 2 * products))

        def gradient(alpha: float) -> float:
            lags, counts, products = terms(alpha)
            return float((lags * alpha ** (lags - 1)) @ (counts * alpha**lags - products))

        def is_bracketed() -> bool:
            return gradient(self.bracket[0]) < 0 < gradient(self.bracket[1])

        if not is_bracketed():
            # Far lags flatten the loss near 0, so the grid is fine near 1.
            grid = np.tanh(np.linspace(-7, 7, 281))
            best = int(np.argmin([loss(alpha) for alpha in grid]))
            self.bracket = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
            if not is_bracketed():
                return float(grid[best])
        return float(brentq(gradient, *self.bracket, xtol=1e-15))


class _Unstructured:
    def __init__(self, clusters: Clusters, weights: Floats) -> None:
        self.clusters = clusters
        self.weights = weights
        self.counts = self._products(weights)
        self.blocks: list[Ints] = []
        for size in np.unique(clusters.sizes):
            rows = clusters.starts[clusters.sizes == size, None] + np.arange(size)
            self.blocks += np.array_split(rows, rows.size * size // _BLOCK_CELLS + 1)

    def _products(self, values: Floats) -> Floats:
        """The sum of products for each pair of waves."""
        return np.sum([block.T @ block for block in self.clusters.by_wave(values)], axis=0)

    def solve(self, residuals: Floats, columns: Floats) -> Floats:
        """Each patient's matrix is that of the waves at which the patient has a row."""
        matrix = self._products(self.weights * residuals) / np.where(self.counts, self.counts, 1)
        np.fill_diagonal(matrix, 1)
        solved = np.empty_like(columns)
        for rows in self.blocks:
            waves = self.clusters.wave[rows]
            # Patients with the same visits share one inverse.
            waves = waves[:1] if (waves == waves[0]).all() else waves
            inverses = np.linalg.inv(matrix[waves[:, :, None], waves[:, None, :]])
            solved[:, rows] = (inverses @ columns[:, rows].transpose(1, 2, 0)).transpose(2, 0, 1)
        return solved


STRUCTURES = {"exchangeable": _Exchangeable, "ar1": _Autoregressive, "unstructured": _Unstructured}
CORRELATIONS = ("independence", *STRUCTURES)


@dataclass(frozen=True, eq=False)
class GEEFit:
    params: Floats
    covariance: Floats
    residuals: Floats
    converged: bool


@np.errstate(all="ignore")
def fit_gee(
    response: Floats, columns: Floats, patient: Ints, wave: Ints, structure: str, weights: Floats
) -> GEEFit:
    """Rows are sorted by patient and `wave`, the rank of their time. `weights` are precisions."""
    clusters = Clusters(patient, wave)
    root = np.sqrt(weights)
    scaled: Floats = columns * weights
    params: Floats = np.linalg.lstsq(scaled @ columns.T, scaled @ response, rcond=None)[0]
    residuals = response - params @ columns
    converged = structure == "independence" or clusters.sizes.max() == 1
    if not converged:
        working: Any = STRUCTURES[structure](clusters, weights)
        for _ in range(_ITERATIONS):
            spread = np.sqrt(np.average(residuals**2, weights=weights))
            try:
                scaled = working.solve(residuals / spread, columns * root) * root
                step: Floats = np.linalg.solve(scaled @ columns.T, scaled @ residuals)
            except np.linalg.LinAlgError:
                break
            params += step
            residuals -= step @ columns
            converged = np.abs(step).max(initial=0) <= 1e-11 * spread
            if converged or not np.isfinite(step).all():
                break
    covariance = np.full((len(columns), len(columns)), np.nan)
    if converged:
        influence = np.linalg.pinv(scaled @ columns.T) @ clusters.sums(scaled * residuals)
        covariance = influence @ influence.T
    return GEEFit(params, covariance, residuals, bool(converged))
