"""Directions in which a likelihood is flat at its maximum, and what can be estimated despite them.

A level without events sends its coefficient to minus infinity, where its rows carry no information.
The other coefficients converge to those of the remaining rows. A linear combination of coefficients
is *estimable* if no flat direction changes it.
"""

import numpy as np

from calmsm.arrays import Bools, Floats

# The information along a direction that moves the linear predictor by at most 1, per unit of
# weight. The solvers stop below this, and a single event among millions of rows is far above it.
_FLAT = 1e-10
_CANDIDATE = 1e-4
_ORTHOGONAL = 1e-6


def flat_directions(information: Floats, columns: Floats) -> Floats:
    """An orthonormal row for each. `columns` are the model's, by covariate pattern."""
    values, vectors = np.linalg.eigh(np.nan_to_num(information))
    is_flat = values < _CANDIDATE
    for place in np.flatnonzero(is_flat):
        is_flat[place] = values[place] < _FLAT * np.abs(vectors[:, place] @ columns).max() ** 2
    return np.asarray(vectors[:, is_flat].T)


def drift_of(directions: Floats) -> Floats:
    """One random mixture of flat directions, which almost surely changes whatever any of them does.

    It is zero if there are none.
    """
    mixture = np.random.default_rng(0).normal(size=directions.shape[1])
    return np.asarray(directions @ mixture @ directions)


def is_undetermined(drift: Floats, matrix: Floats) -> Bools:
    """For each row of `matrix`, whether its product with the coefficients is not estimable.

    With a row of `drift` for each replicate, the result has one too.
    """
    return np.asarray(np.abs(drift @ matrix.T) > _ORTHOGONAL * np.linalg.norm(matrix, axis=1))


def invertible(information: Floats, directions: Floats) -> Floats:
    """With the flat directions held fixed, which leaves estimable variances as they are."""
    if not len(directions):
        return information
    return np.asarray(information + np.trace(information) * directions.T @ directions)
