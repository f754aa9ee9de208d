"""The penalty on lambda, which applies to the user's own terms, centred and scaled."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from calmsm.arrays import Bools, Floats, consecutive, gather
from calmsm.engine.calibration import Coordinates
from calmsm.engine.moments import block_gram
from calmsm.engine.process import Terms, WeightProblem
from calmsm.engine.restrictions import Restrictions

# A term is zero throughout if centring, or K, leaves less than this fraction of its square.
_CONSTANT = 1e-20
_VANISHED = 1e-13


class Run(NamedTuple):
    """Where some terms lie: their process's restrictions, their own, and among all terms."""

    terms: Terms
    block: slice
    own: slice
    columns: slice


@dataclass(frozen=True, eq=False)
class Shrinkage:
    """Each array has a row per replicate. K times `loadings` is K for the centred terms."""

    runs: list[Run]
    loadings: Floats
    mean_squares: Floats
    # Each term's lambda for a parameter of 1.
    units: Floats
    is_penalised: Bools
    rho: Floats
    coordinates: Coordinates


def _term_runs(problem: WeightProblem) -> list[Run]:
    """Those that are not the restrictions themselves, which come last."""
    sizes = [[terms.size for terms in process.terms] for process in problem.processes]
    blocks = [at for at, own in zip(consecutive(map(sum, sizes)), sizes) for _ in own]
    widths = [0 if t.loadings is None else t.loadings.shape[1] for t in problem.terms]
    own = consecutive(terms.size for terms in problem.terms)
    runs = map(Run, problem.terms, blocks, own, consecutive(widths))
    return [run for run in runs if run.terms.loadings is not None]


def term_means(terms: Terms, case: Floats) -> tuple[Floats, Floats]:
    """Each term's plain mean, with 0 for the intercept, and the total weight behind it."""
    assert terms.patient is not None
    weights = gather(case, terms.patient)
    total = weights.sum(axis=1, keepdims=True)
    means = (terms.columns @ weights.T).T @ terms.loadings / np.where(total > 0, total, 1)
    means[:, : terms.has_intercept] = 0
    return means, total


def shrinkage(
    problem: WeightProblem, restrictions: Restrictions, case: Floats, base: Floats, rows: Floats
) -> Shrinkage:
    """The penalty rho / 2 * sum(mean square * lambda^2) over the terms, and coordinates for it.

    `base` is the initial weights times the case weights, over the count of `rows`. The automatic
    rho is the number of penalised terms times the mean over patients of their total weight.
    """
    runs = _term_runs(problem)
    total = base.sum(axis=1)
    loadings = np.zeros((len(case), runs[-1].own.stop, runs[-1].columns.stop))
    for run in runs:
        loadings[:, run.own, run.columns] = run.terms.loadings
    uncentred = (loadings**2).sum(axis=1)
    is_spared = np.zeros(loadings.shape[2], dtype=bool)
    squares = np.zeros(uncentred.shape)
    is_kept = np.zeros(uncentred.shape, dtype=bool)
    grams = {
        at.start: block_gram(block, restrictions.history, base)
        for at, block in zip(restrictions.slices, restrictions.blocks)
        if at.start < loadings.shape[1] and block.size
    }
    for terms, block, _, columns in (run for run in runs if run.terms.size):
        own = loadings[:, block, columns]
        gram = grams[block.start] / total[:, None, None]
        if terms.constant is not None:
            own -= terms.constant[:, None] * term_means(terms, case)[0][:, None]
        squares[:, columns] = np.einsum("bra,bra->ba", gram @ own, own)
        length = (own**2).sum(axis=1)
        typical = np.einsum("brr->b", gram)[:, None] / gram.shape[1]
        is_kept[:, columns] = length > _CONSTANT * uncentred[:, columns]
        is_kept[:, columns] &= squares[:, columns] > _VANISHED * length * typical
        is_spared[columns.start] = terms.spares_intercept
    is_penalised = is_kept & ~is_spared
    if problem.penalty == "auto":
        rho = is_penalised.sum(axis=1) * total * rows / case.sum(axis=1)
    else:
        rho = np.full(len(case), problem.penalty, dtype=float)
    # Parameters are scaled to a curvature of about 1, however large the penalty is.
    ridge = (rho / rows)[:, None] * ~is_spared
    stiffness = 1 + ridge / total[:, None]
    units = is_kept / np.sqrt(np.where(is_kept, squares, 1) * stiffness)
    plain = np.ones(restrictions.size - loadings.shape[1])
    ridge = np.pad(np.where(is_kept, ridge / stiffness, 1), ((0, 0), (0, len(plain))))
    coordinates = Coordinates(loadings * units[:, None], plain * len(plain) ** 0.5, ridge)
    return Shrinkage(runs, loadings, squares, units, is_penalised, rho, coordinates)
