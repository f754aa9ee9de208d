"""The methods text follows the arguments of the analysis."""

import numpy as np
import pytest
from pages import section, written

from calmsm import fit_msm, fit_weights


@pytest.mark.usefixtures("no_figures")
@pytest.mark.parametrize("is_supplied", [False, True])
def test_the_methods_say_whether_initial_weights_were_supplied(point, tmp_path, is_supplied):
    initial = np.ones(len(point)) if is_supplied else None
    fit = fit_msm("y ~ a", fit_weights(point, denominator="a ~ x", initial=initial))
    methods = section(written(fit, tmp_path), "Methods")
    assert ("were supplied" in methods) == is_supplied
    assert "(y ~ a) was a normal regression with the identity link, on 900 rows" in methods
