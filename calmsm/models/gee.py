"""A linear model with a working correlation within patients, estimated as R's geepack does."""

from dataclasses import dataclass

import numpy as np

from calmsm.arrays import Floats, Ints

CORRELATIONS = ("independence", "exchangeable", "ar1", "unstructured")
_ITERATIONS = 200


@dataclass(frozen=True, eq=False)
class GEEFit:
    params: Floats
    covariance: Floats
    residuals: Floats
    converged: bool


def fit_gee(response: Floats, columns: Floats, patient: Ints, wave: Ints, structure: str) -> GEEFit:
    """Rows are sorted by patient and `wave`, the rank of their time."""
    sizes = np.bincount(patient)
    starts = np.cumsum(sizes) - sizes
    # Patients with equally many rows are solved together.
    groups = [starts[sizes == size, None] + np.arange(size) for size in np.unique(sizes[sizes > 0])]
    params: Floats = np.linalg.solve(columns @ columns.T, columns @ response)
    scaled: Floats = columns
    converged = structure == "independence" or sizes.max() == 1
    residuals = response - params @ columns
    for _ in range(0 if converged else _ITERATIONS):
        scaled = np.empty_like(columns)
        for rows, matrix in zip(groups, _correlations(residuals, groups, wave, structure)):
            solved = np.linalg.solve(matrix, columns[:, rows].transpose(1, 2, 0))
            scaled[:, rows] = solved.transpose(2, 0, 1)
        step: Floats = np.linalg.solve(scaled @ columns.T, scaled @ residuals)
        params += step
        residuals -= step @ columns
        if converged := np.abs(step).max(initial=0) <= 1e-11 * residuals.std():
            break
    scores = np.add.reduceat(scaled * residuals, starts[sizes > 0], axis=1)
    influence: Floats = np.linalg.solve(scaled @ columns.T, scores)
    return GEEFit(params, influence @ influence.T, residuals, bool(converged))


def _correlations(
    residuals: Floats, groups: list[Ints], wave: Ints, structure: str
) -> list[Floats]:
    """The working matrices that best fit the products of each patient's residuals."""
    standard = residuals / np.sqrt(np.mean(residuals**2))
    classes = [_pair_class(wave[rows], int(wave.max()) + 1, structure) for rows in groups]
    products = [standard[rows][:, :, None] * standard[rows][:, None, :] for rows in groups]
    flat = np.concatenate([c.ravel() for c in classes])
    counts = np.bincount(flat)
    totals = np.bincount(flat, np.concatenate([p.ravel() for p in products]))
    means: Floats = totals / np.maximum(counts, 1)
    if structure == "ar1":
        means = _best_decay(means[1:], counts[1:]) ** np.arange(len(means))
    means[0] = 1
    return [means[pair_class] for pair_class in classes]


def _pair_class(waves: Ints, count: int, structure: str) -> Ints:
    """Pairs of rows in one class share a correlation; class 0 is a row with itself."""
    first, second = waves[:, :, None], waves[:, None, :]
    lag = np.abs(first - second)
    if structure == "unstructured":
        return np.where(lag == 0, 0, np.minimum(first, second) * count + lag)
    return lag if structure == "ar1" else np.sign(lag)


def _best_decay(means: Floats, counts: Ints) -> float:
    from scipy.optimize import brentq

    lags, means, counts = np.flatnonzero(counts) + 1, means[counts > 0], counts[counts > 0]

    def slope(alpha: float) -> float:
        return float(np.sum(counts * lags * alpha ** (lags - 1) * (alpha**lags - means)))

    # Far lags flatten the loss near 0, so the grid is fine near 1.
    grid = np.tanh(np.linspace(-7, 7, 281))
    best = int(np.argmin([counts @ (alpha**lags - means) ** 2 for alpha in grid]))
    low, high = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
    return float(
        brentq(slope, low, high, xtol=1e-15) if slope(low) * slope(high) < 0 else grid[best]
    )
