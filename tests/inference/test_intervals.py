"""Errors, confidence intervals and contrasts, on plain arrays and at the ends of a scale."""

import numpy as np
import pytest
import statsmodels.api as sm
from cohorts import close, read
from scipy import stats

import calmsm
from calmsm.inference.contrasts import EffectMeasure
from calmsm.inference.intervals import CONF_TYPES, Estimate, Scale, influence_covariance
from calmsm.inference.rubin import pooled_covariance, rubins_rules

RNG = np.random.default_rng(1)
X = RNG.gamma(4, size=40)
Y = X + RNG.gamma(2, size=40)


def mean_by_influence(values):
    return Estimate.from_influence(values.mean(), (values - values.mean()) / len(values))


def mean_by_jackknife(values):
    left_out = (values.sum() - values) / (len(values) - 1)
    return Estimate.from_replicates(values.mean(), left_out, "jackknife")


@pytest.mark.parametrize("conf_type", CONF_TYPES)
def test_intervals_at_risks_of_0_and_1_are_those_of_r(conf_type):
    expected = read("survival/boundary.csv").query("conf_type == @conf_type")
    data = {"time": range(2, 7), "death": [1, 0, 1, 1, 1], "w": [1, 2, 0.5, 1.5, 1]}
    curves = calmsm.fit_curves("Surv(time, death) ~ 1", "w", data=data, conf_type=conf_type)
    columns = ["risk", "se", "lower", "upper"]
    close(curves.table(expected["time"])[columns], expected[columns], 1e-9, 1e-12)


@pytest.mark.parametrize("of", ["risk", "survival"])
@pytest.mark.parametrize("conf_type", CONF_TYPES)
def test_a_risk_of_0_or_1_is_its_own_interval_whatever_its_variance(conf_type, of):
    estimate = Estimate(np.array([0.0, 1.0]), np.array([0.01, 0.01]))
    assert estimate.confidence_interval(0.05, Scale(conf_type, of)).tolist() == [[0, 1], [0, 1]]


def test_a_negative_ratio_has_a_plain_interval_and_a_ratio_of_0_has_none():
    estimate = Estimate(np.array([-2.0, 0, 2]), np.array([0.25, 0, 0.25]))
    plain = stats.norm.interval(0.9, -2, 0.5)
    logged = np.exp(stats.norm.interval(0.9, np.log(2), 0.25))
    close(estimate.confidence_interval(0.1, Scale("log")).T, [plain, [np.nan] * 2, logged])


@pytest.mark.filterwarnings("ignore::calmsm.ExtrapolationWarning")
def test_a_pooled_probability_above_1_lies_within_its_interval():
    dose = np.linspace(0, 1, 200)
    cured = np.random.default_rng(2).random(200) < 0.3 + 0.4 * dose
    data = {"dose": dose, "cured": cured * 1}
    fit = calmsm.fit_msm("cured ~ dose", data=data, family="binomial", link="identity")
    for results in (fit, calmsm.pool([fit, fit])):
        (row,) = results.predict_regimes({"high": {"dose": 3}}).itertuples()
        assert row.estimate > 1
        close([row.lower, row.upper], stats.norm.interval(0.95, row.estimate, row.se))


def test_influence_values_give_the_sandwich():
    design = sm.add_constant(X)
    fit = sm.OLS(Y, design).fit(cov_type="HC0")
    influence = np.linalg.pinv(design) * fit.resid
    close(influence_covariance(influence), fit.cov_params())
    table = Estimate.from_influence(fit.params, influence).wald_table(0.1)
    close(table[["se", "p"]].T, [fit.bse, fit.pvalues])
    close(table[["lower", "upper"]], fit.conf_int(0.1))


def test_a_jackknifed_difference_is_the_paired_t_test():
    difference = EffectMeasure("difference").between(mean_by_jackknife(Y), mean_by_jackknife(X))
    expected = stats.t.interval(0.95, 39, (Y - X).mean(), stats.sem(Y - X))
    close(difference.confidence_interval(0.05), expected)


def test_a_ratio_has_the_same_error_from_influence_values_as_from_a_covariance():
    def ratio(weights):
        return (weights @ Y) / (weights @ X)

    expected = np.linalg.norm([ratio(1 + 1e-30j * step).imag * 1e30 for step in np.eye(40)])
    measure = EffectMeasure("ratio")
    close(measure.between(mean_by_influence(Y), mean_by_influence(X)).se, expected)
    covariance = np.cov(Y, X, ddof=0) / 40
    one = Estimate(Y.mean(), covariance[0, 0])
    base = Estimate(X.mean(), covariance[1, 1])
    close(measure.between(one, base, covariance[0, 1]).se, expected)


def test_a_bootstrap_gives_percentiles_on_any_scale():
    estimate = Estimate.from_replicates(np.array(50.0), np.arange(101.0), "bootstrap")
    columns = estimate.columns(0.1, Scale("log"))
    close(list(columns.values()), [np.arange(101).std(ddof=1), 5, 95])


def test_rubins_rules_by_hand():
    estimates = np.array([[1.0, 5], [2, 3], [3, 4]])
    pooled = rubins_rules(estimates, np.full((3, 2), 2 / 3), np.inf)
    close([pooled.value, pooled.variance, pooled.df], [[2, 4], [2, 2], [4.5, 4.5]])
    close(pooled.confidence_interval(0.05), stats.t.interval(0.95, 4.5, [2, 4], 2**0.5))
    within = np.tile(np.eye(2) * 2 / 3, (3, 1, 1))
    close(pooled_covariance(estimates, within), [[2, -2 / 3], [-2 / 3, 2]])
