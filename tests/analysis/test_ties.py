"""Times that are equal but for rounding are one time."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from calmsm.analysis.ties import tie_times


def test_the_tolerance_is_that_of_r():
    """R 4.2: aeqSurv(Surv(c(100, 100 + 1e-6, 200, 200 + 1e-5), rep(1, 4))) ties the first pair."""
    (tied,) = tie_times(np.array([100, 100 + 1e-6, 200, 200 + 1e-5]))
    assert_array_equal(tied, [100, 100, 200, 200 + 1e-5])


def test_single_precision_meets_double_precision():
    tenths = np.arange(50) / 10
    start, stop = tie_times(tenths[:-1].astype("float32").astype(float), tenths[1:])
    assert_array_equal(start[1:], stop[:-1])
    assert (start < stop).all()


@pytest.mark.parametrize("times", [np.arange(9) * 1e-10, np.arange(9.0) + 1e9, [-np.inf, 1, 2]])
def test_distinct_times_stay_apart(times):
    assert_array_equal(tie_times(np.array(times))[0], times)
