"""The second example of van der Wal and Geskus (2011), from its two raw tables.

The answers are those that R prints for example 2 in the manual of ipw's ipwtm.
"""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import calmsm


def raw(name):
    beside = os.environ.get("CALMSM_HAARTDAT")
    if not (beside and (path := Path(beside).with_name(f"{name}.csv")).is_file()):
        pytest.skip(f"R's {name} is not beside CALMSM_HAARTDAT; see data/README.rst")
    return pd.read_csv(path)


def smoothed_root_cd4(days, people, counts):
    """Each patient's own line, with a drop after tuberculosis. Years keep the fit well scaled."""
    counts = counts.merge(people).eval("years = fuptime / 365").eval("after = fuptime > Ttb")
    model = smf.mixedlm(
        "np.sqrt(cd4count) ~ years + after", counts, groups="id", re_formula="~ years"
    ).fit()
    level, slope = pd.DataFrame(model.random_effects)[days["id"]].to_numpy()
    intercept, drop, trend = model.fe_params[["Intercept", "after[T.True]", "years"]]
    return intercept + level + (trend + slope) * days["stop"] / 365 + drop * days["after"]


def test_the_published_hazard_ratios():
    people, counts = raw("basdat"), raw("timedat")
    # The paper counts tuberculosis on the day that it is found, which starts one day earlier.
    people = people.assign(died=people["Tdeath"].notna(), eve=people["Ttb"] - 1)
    onsets = {"tb": "eve", "after": "Ttb"}
    days = calmsm.split_followup(
        people, id="id", stop="Tend", every=1, events="died", onsets=onsets
    )
    # No other day enters a Cox model of tuberculosis or of death.
    days = days[days["stop"].isin(people["Ttb"]) | days["stop"].isin(people["Tend"])]
    assert (len(days), days["died"].sum()) == (84494, 134)
    days = days.assign(cd4=smoothed_root_cd4(days, people, counts))

    weights = calmsm.ipw.ipwtm(
        "tb", "survival", None, "~ 1", "~ cd4", "id", "start", "stop", "first", days
    ).ipw_weights
    assert [weights.mean(), weights.max()] == pytest.approx([1.0373, 13.6539], rel=2e-4)

    def cox(terms, weights=None):
        return calmsm.fit_msm(f"Surv(start, stop, died) ~ {terms}", weights, data=days, id="id")

    msm = cox("tb", weights)
    assert [msm.params["tb"], msm.bse["tb"]] == pytest.approx([0.8127, 0.2599], abs=1e-4)
    assert np.exp(msm.conf_int()).round(2).to_numpy().tolist() == [[1.35, 3.75]]
    assert cox("tb").params["tb"] == pytest.approx(1.4954, abs=1e-4)
    assert cox("tb + cd4").params.tolist() == pytest.approx([0.24618, -0.24444], abs=1e-4)
