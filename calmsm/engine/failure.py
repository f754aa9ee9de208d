"""Why a replicate has no estimate. Failures are values, so that a replicate can fail alone."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from calmsm.arrays import Bools
from calmsm.models.regression import RegressionFit


@dataclass(frozen=True)
class Failure:
    """`model` names the regression at fault, if one is."""

    reason: str
    model: str | None = None


# By the replicate's place in its batch.
Failures = dict[int, Failure]

NO_SOLUTION = Failure("the calibration has no solution")
OVERFLOW = Failure("a weight overflows")


def record(failures: Failures, failed: Bools, failure: Failure) -> None:
    """Add `failure` for the replicates that `failed`. Each keeps the first that it met."""
    for replicate in np.flatnonzero(failed).tolist():
        failures.setdefault(replicate, failure)


def record_fit(
    failures: Failures, name: str, fit: RegressionFit, is_harmless: Callable[[int], bool] | None
) -> None:
    """Add a fit's lack of convergence, and its separation unless harmless in that replicate."""
    record(failures, ~fit.converged, Failure(f"no convergence: {name}", name))
    for replicate in fit.separated:
        if is_harmless is None or not is_harmless(replicate):
            failures.setdefault(replicate, Failure(f"separation: {name}", name))
