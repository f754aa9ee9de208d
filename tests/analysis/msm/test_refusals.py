"""Outcomes, weights and arguments that fit_msm refuses."""

import numpy as np
import pytest

from calmsm import CalmsmError, DataError, fit_msm


@pytest.mark.parametrize("alpha", [0, 1, 1.5, 95, -0.05])
def test_alpha_lies_between_0_and_1(point, alpha):
    with pytest.raises(CalmsmError, match="between 0 and 1"):
        fit_msm("y ~ a", data=point).conf_int(alpha)


@pytest.mark.parametrize("value", [0, 1])
def test_an_outcome_that_never_varies(point, value):
    with pytest.raises(DataError, match=f"never varies: it is {value} on all"):
        fit_msm("y ~ a", data=point.assign(y=value))


def test_a_cox_model_needs_an_event(people):
    with pytest.raises(DataError, match="never varies: it is 0 on all"):
        fit_msm("Surv(time, status > 5) ~ a", data=people)


def test_three_labels_are_not_one_event(people):
    people["end"] = people["status"].map({0: "alive", 1: "relapse", 2: "died"})
    with pytest.raises(DataError, match=r"'alive', 'died', 'relapse'\. Pick one"):
        fit_msm("Surv(time, end) ~ a", data=people)


def test_weights_that_are_all_missing(long):
    with pytest.raises(DataError, match=f"missing on {len(long):,} rows"):
        fit_msm("y ~ on", "w", data=long.assign(w=np.nan), id="id", time="day")
