"""The initial weights: fit every model, multiply its factors over time, and clip."""

import numpy as np

from calmsm.arrays import Bools, Floats, gather
from calmsm.engine.failure import Failure
from calmsm.engine.problem import WeightModel, WeightProblem
from calmsm.engine.restrictions import Restrictions
from calmsm.models.regression import RegressionFit

STAYS = np.ones(1)


def log_factor(model: WeightModel, fit: RegressionFit, response: Floats | None = None) -> Floats:
    return gather(model.regression.fitted(fit, response).log_density, model.place)


def initial_weights(
    problem: WeightProblem, fits: dict[str, RegressionFit], counts: Floats
) -> tuple[Floats, Bools | None, Restrictions]:
    """W0, the rows that were clipped, and the restrictions at the numerators' fits."""
    grid = problem.grid
    logs = np.zeros((len(counts), len(grid)))
    scores = []
    for numerator, denominator in problem.treatment:
        at = numerator.regression.fitted(fits[numerator.name])
        scores += [gather(_finite(score), numerator.place) for score in at.score]
        logs += gather(at.log_density, numerator.place)
        logs -= log_factor(denominator, fits[denominator.name])
    if problem.censoring is not None:
        logs -= log_factor(problem.censoring, fits[problem.censoring.name], STAYS)
    restrictions = Restrictions(problem.restrictions, scores, None, None, None)
    if (model := problem.censoring_numerator) is not None and model.state_place is not None:
        staying = model.regression.fitted(fits[model.name], STAYS).log_density
        before, kappa = gather(staying, model.place), np.exp(gather(staying, model.state_place))
        logs += before
        baseline, own = np.split(kappa, [grid.patients], axis=1)
        kept = np.exp(grid.cumulate(before))
        restrictions = Restrictions(problem.restrictions, scores, own, baseline, kept)
    grid.cumulate(logs)
    if problem.supplied is not None:
        logs += gather(problem.supplied.log_weights - logs, problem.supplied.anchor)
    # A patient left out of a resample may lie outside the domain of its fits.
    weights = np.exp(logs, out=logs)
    if not np.isfinite(weights.sum()):
        weights[counts[:, grid.patient] == 0] = 0
    clipped = None if problem.truncate is None else _clip(problem, weights, counts)
    return weights, clipped, restrictions


def _finite(values: Floats) -> Floats:
    return values if np.isfinite(values.sum()) else np.nan_to_num(values, posinf=0, neginf=0)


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


def model_failures(problem: WeightProblem, fits: dict[str, RegressionFit]) -> dict[int, Failure]:
    """Separation is a failure unless it leaves every weight well defined.

    It does so where a group never drops out, and where the numerator is certain of the same
    treatments as the denominator, so that their ratio is 1.
    """
    failures: dict[int, Failure] = {}
    numerators = {denominator.name: numerator for numerator, denominator in problem.treatment}
    for model in problem.models:
        fit = fits[model.name]
        for member in np.flatnonzero(~fit.converged).tolist():
            failures.setdefault(member, Failure(f"no convergence: {model.name}", model.name))
        for member, rows in fit.separated.items():
            if model in (problem.censoring, problem.censoring_numerator):
                harmless = (model.regression.response[rows] == 1).all()
            else:
                partner = numerators.get(model.name, model)
                harmless = _is_shared(
                    model, rows, partner, fits[partner.name].separated.get(member)
                )
            if not harmless:
                failures.setdefault(member, Failure(f"separation: {model.name}", model.name))
    return failures


def _is_shared(model: WeightModel, rows: Bools, numerator: WeightModel, its: Bools | None) -> bool:
    if its is None or its.all():
        return False
    return bool((gather(rows * 1.0, model.place) <= gather(its * 1.0, numerator.place)).all())
