"""Truncation with survey weights, against copies of the patients."""

import re
from functools import partial

import numpy as np
import pytest
from cohorts import DEATH, close, resample

from calmsm import QuantityWarning, fit_msm, fit_weights
from calmsm.inference.resampling import Scheme
from calmsm.ipw import ipwpoint, ipwtm

OPTIONS = DEATH | {"truncate": (0.03, 0.9), "calibrate": False}


def bounds(weights):
    return weights.initial.agg(["min", "max"])


@pytest.fixture
def sample(death):
    """Those who are treated at first stand for more people."""
    data = death[death.groupby("id")["visit"].transform("max").gt(0) & (death["id"] <= 200)]
    treated = data.query("visit == 1").set_index("id")["a"]
    return data.assign(survey=data["id"].map(2 + 5 * treated))


def copies(data, counts=1):
    return resample(data, data.groupby("id")["survey"].first() * counts)


@pytest.mark.parametrize("unit", [1, 0.013, 1000])
def test_the_bounds_are_those_of_copies_in_any_unit(sample, unit):
    surveyed = fit_weights(sample, **OPTIONS, sample_weights=unit * sample["survey"])
    close(bounds(surveyed), bounds(fit_weights(copies(sample), **OPTIONS)))


def test_equal_survey_weights_change_nothing(sample):
    surveyed = fit_weights(sample.assign(survey=7.5), **OPTIONS, sample_weights="survey")
    close(surveyed.initial, fit_weights(sample, **OPTIONS).initial)


def test_fractional_survey_weights_clip_the_stated_share_of_the_population(sample):
    survey = sample["survey"] * np.sqrt(sample["id"])
    weights = fit_weights(sample, **OPTIONS, sample_weights=survey).initial.dropna()
    ends = (weights.min(), weights.max())
    shares = [np.average(weights == end, weights=survey[weights.index]) for end in ends]
    close(shares, [0.03, 0.1], atol=0.003)


def test_a_replicate_is_the_analysis_of_copies_of_its_resample(sample):
    fit = fit_msm("x ~ a", fit_weights(sample, **OPTIONS, sample_weights="survey"))
    counts = Scheme("bootstrap", 3, 1).counts([2], np.arange(sample["id"].nunique()))[0]
    again = fit_msm("x ~ a", fit_weights(copies(sample, counts), **OPTIONS))
    close(fit.bootstrap(3, seed=1, progress=False).replicates.loc[2], again.params)


@pytest.mark.parametrize("is_repeated", [False, True])
def test_ipw_clips_as_r_does_and_advises_the_quantiles_of_repeated_rows(sample, is_repeated):
    call = {"exposure": "a", "family": "binomial", "denominator": "~ x", "trunc": 0.1}
    if is_repeated:
        fit = partial(ipwtm, id="id", timevar="visit", type="all", numerator="~ 1", **call)
    else:
        sample = sample.query("visit == 1")
        fit = partial(ipwpoint, **call)
    # A few patients with unusual weights stand for most of the population.
    largest = fit(data=sample).ipw_weights.groupby(sample["id"]).transform("max")
    sample = sample.assign(survey=np.where(largest > largest.quantile(0.8), 20, 1))
    with pytest.warns(QuantityWarning, match="counts every row once") as told:
        result = fit(data=sample, weights="survey")
    weights = result.ipw_weights
    close(result.weights_trunc, weights.clip(*np.quantile(weights, [0.1, 0.9])))
    advised = re.search(r"clip\((.*), (.*)\)", str(told[0].message)).groups()
    expected = np.quantile(weights.repeat(sample["survey"]), [0.1, 0.9])
    assert list(map(float, advised)) == pytest.approx(expected, rel=1e-5)
    # Equal survey weights move no quantile.
    fit(data=sample.assign(survey=3), weights="survey")
