"""The initial weights: multiply every process's factors over time, and clip."""

import numpy as np

from calmsm.arrays import Bools, Floats, gather
from calmsm.engine.problem import WeightProblem
from calmsm.engine.process import Fits
from calmsm.engine.restrictions import History, Restrictions


def restrictions_at(problem: WeightProblem, fits: Fits) -> Restrictions:
    stabilisers = [process.log_stabiliser(fits) for process in problem.processes]
    logs = [each for each in stabilisers if each is not None]
    kept = np.exp(problem.grid.cumulate(sum(logs[1:], logs[0]))) if logs else None
    history = History(problem.grid, problem.first_target, kept)
    return Restrictions(history, [process.block(fits, history) for process in problem.processes])


def initial_weights(
    problem: WeightProblem, fits: Fits, counts: Floats, history: History
) -> tuple[Floats, Bools | None]:
    """W0, and the rows that were clipped."""
    grid = problem.grid
    logs = np.zeros((len(counts), len(grid)))
    if problem.needs_denominators:
        for process in problem.processes:
            for log_factor in process.log_factors(fits).values():
                logs += log_factor
        grid.cumulate(logs)
    elif history.kept is not None:
        logs += np.log(history.kept)
    if problem.supplied is not None:
        logs += gather(problem.supplied.log_weights - logs, problem.supplied.anchor)
    weights = np.exp(logs, out=logs)
    # A patient left out of a resample may lie outside the domain of its fits.
    if not np.isfinite(weights.sum()):
        weights[counts[:, grid.patient] == 0] = 0
    return weights, None if problem.truncate is None else _clip(problem, weights, counts)


def _clip(problem: WeightProblem, weights: Floats, counts: Floats) -> Bools:
    """In place, at quantiles of the reported rows, each repeated as its patient was drawn."""
    assert problem.truncate is not None
    copies = np.rint(counts[:, problem.grid.patient[problem.reported]]).astype(np.intp)
    bounds = [
        np.quantile(np.repeat(own[problem.reported], times), problem.truncate)
        for own, times in zip(weights, copies)
    ]
    low, high = np.transpose(bounds)[:, :, None]
    clipped = (weights < low) | (weights > high)
    np.clip(weights, low, high, out=weights)
    return clipped
