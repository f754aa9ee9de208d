"""The jackknife of an MSM, against refits that leave each cluster out by hand."""

import numpy as np
import pytest
from cohorts import HIV, close
from scipy import stats
from scipy.special import expit, logit

import calmsm
from calmsm import fit_msm, fit_weights

ART = {"always": {"art": 1}, "never": {"art": 0}}
GROUPS = 5
MARGINS = stats.t.ppf([[0.025], [0.975]], GROUPS - 1)


@pytest.fixture(scope="module")
def weightings():
    data = calmsm.datasets.simulate_hiv(500, visits=4, seed=3).eval("clinic = id % @GROUPS")
    parts = [data, *(data[data["clinic"] != clinic] for clinic in range(GROUPS))]
    return [fit_weights(part, **HIV) for part in parts]


@pytest.fixture(scope="module", params=["death", "Surv(start, stop, death)"])
def fits(request, weightings):
    formula = f"{request.param} ~ art + age + cluster(clinic)"
    family = None if "Surv" in formula else "binomial"
    whole, *refits = (fit_msm(formula, weights, family=family) for weights in weightings)
    return whole.jackknife(seed=1, progress=False), refits


def covariance(values):
    return np.cov(values, rowvar=False, bias=True) * (GROUPS - 1)


def test_coefficients(fits):
    fit, refits = fits
    values = np.array([refit.params for refit in refits])
    close(np.sort(fit.replicates, axis=0), np.sort(values, axis=0), 1e-5)
    close(fit.cov_params(), covariance(values), 1e-4)
    close(fit.conf_int().T, fit.params.to_numpy() + MARGINS * fit.bse.to_numpy())
    close(fit.pvalues, 2 * stats.t.sf(abs(fit.tvalues), GROUPS - 1))
    assert fit.failures == 0
    assert "t" in fit.summary().tables["Coefficients"]
    assert "t on 4 degrees" in fit.tidy().attrs["intervals"]


def test_hypotheses(fits):
    fit, _ = fits
    close([fit.t_test("art").pvalue[0], fit.wald_test("art = 0").pvalue], fit.pvalues["art"])
    terms = ["art", "age"]
    params, spread = fit.params[terms], fit.cov_params().loc[terms, terms]
    statistic, test = params @ np.linalg.solve(spread, params) / 2, fit.wald_test("art, age")
    close([test.statistic, test.pvalue], [statistic, stats.f.sf(statistic, 2, GROUPS - 1)])


@pytest.mark.parametrize("options", [{}, {"reference": "never", "contrast": "ratio"}])
def test_regimes(fits, options):
    fit, refits = fits
    table = fit.predict_regimes(ART, **options)
    values = [refit.predict_regimes(ART, **options)["estimate"] for refit in refits]
    estimate, se = table["estimate"].to_numpy(), np.sqrt(np.diag(covariance(values)))
    close(table["se"], se, 1e-4)
    if options:
        limits = estimate * np.exp(MARGINS * se / estimate)
    else:
        limits = expit(logit(estimate) + MARGINS * se / (estimate * (1 - estimate)))
    close(table[["lower", "upper"]].T, limits, 1e-4)
