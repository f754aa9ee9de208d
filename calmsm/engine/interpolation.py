"""Averaging a smooth function over many points by its values on a grid."""

import numpy as np

from calmsm.arrays import Floats

# A cubic's error is about a fortieth of this to the fourth power: under 1e-11 for a risk.
_SPACING = 0.004


def onto_grid(points: Floats, shares: Floats) -> tuple[Floats, Floats]:
    """Fewer points, with shares that give any smooth function of a linear predictor its mean.

    Each point hands its share to the four grid points around it, as cubic interpolation does.
    """
    place = points / _SPACING
    least = np.floor(place.min())
    if not (size := np.floor(place.max()) - least + 4) < len(points):
        return points, shares
    place -= least
    cell = place.astype(np.intp)
    past, powers = place - cell, []
    for _ in range(4):
        powers.append(np.bincount(cell, shares, int(size) - 3))
        shares = shares * past
    # Lagrange's polynomials for the grid points at -1, 0, 1 and 2, by power.
    lagrange = np.array([[0, -2, 3, -1], [6, -3, -6, 3], [0, 6, 3, -3], [0, -1, 0, 1]]) / 6
    spread = np.zeros(int(size))
    for shift, part in enumerate(lagrange @ np.array(powers)):
        spread[shift : shift + len(part)] += part
    return (np.arange(size) + least - 1) * _SPACING, spread
