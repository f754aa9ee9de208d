"""Which fits leave a replicate without an estimate."""

from numpy.testing import assert_allclose
from trials import cohort, emulate


def test_a_trial_allows_a_group_that_never_drops_out():
    data = cohort()
    completes = data.groupby("id")["dropout"].transform("max") == 0
    data["safe"] = (completes & (data["id"] % 3 == 0)).astype(int)
    options = {"case": "initiation_uncalibrated", "data": data}
    trial = emulate(**options, censoring="dropout ~ safe")
    constant = emulate(**options, censoring="dropout ~ 1")

    # Within a strategy and follow-up, only the others are weighted up for dropout.
    rows = trial.data.assign(ratio=trial.weights / constant.weights)
    ratio = rows.query("strategy == 'now' and followup == 1").groupby("safe")["ratio"].mean()
    # A record that ends without a dropout is not at risk of one on its last row.
    goes_on = data.duplicated("id", keep="last")
    at_risk = data[(data["safe"] == 0) & (goes_on | (data["dropout"] == 1))]
    assert_allclose(ratio[1] / ratio[0], 1 - at_risk["dropout"].mean(), rtol=1e-6)
