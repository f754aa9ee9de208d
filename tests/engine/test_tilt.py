"""One step of a trial's calibration."""

import numpy as np
from numpy.testing import assert_allclose

from calmsm.engine.trial.tilt import tilt


def test_a_penalised_step_gives_weights_however_uneven_they_were():
    rng = np.random.default_rng(145)
    terms, before = rng.standard_t(1, size=(8, 30)), np.exp(20 * rng.normal(size=(1, 30)))
    with np.errstate(all="ignore"):
        found = tilt(terms, before, before[:, :10], np.array([10.0]), None)
    assert found.solved[0] and found.weights.min() > 0
    assert_allclose(found.weights.sum(), 1)
