"""The ways in which R scripts write an outcome model. R's answers are from glm and coxph."""

import numpy as np
import pytest
from cohorts import close

import calmsm
from calmsm import fit_msm, fit_weights

COUNTS = "cbind(k, trials - k) ~ a"


def test_counts_agree_with_r(people):
    fit = fit_msm(COUNTS, "w", data=people, family="binomial", cov_type="robust")
    close([fit.params, fit.bse], [[-1.080837951, 0.9442135213], [0.08354002806, 0.1160031817]])


def test_counts_are_a_row_for_each_trial(people):
    people.loc[:4, ["k", "trials"]] = 0
    rows = people.loc[people.index.repeat(people["trials"])].reset_index(drop=True)
    rows["event"] = rows.groupby("id").cumcount() < rows["k"]
    counts = fit_msm(COUNTS, "w", data=people, family="binomial")
    single = fit_msm("event ~ a", "w", data=rows, id="id", family="binomial")
    close([counts.params, counts.bse], [single.params, single.bse])


def test_counts_in_the_stacked_sandwich(people):
    people["k"] = people["k"].clip(upper=3)
    weights = fit_weights(people, denominator="a ~ x")
    lefts = ("cbind(k, 3 - k)", "I(k / 3)")
    close(*(fit_msm(f"{y} ~ a", weights, family="binomial", cov_type="stacked").bse for y in lefts))


def test_strata_in_an_interaction_agree_with_r(people):
    fit = fit_msm("Surv(time, status > 0) ~ a * strata(site)", "w", data=people)
    close(fit.params, [0.03675833519, -0.3698769022, -0.543968531])
    close(fit.bse, [0.2670839298, 0.3715184317, 0.3652348848])
    sites = [fit_msm("Surv(time, status > 0) ~ a", "w", data=d) for _, d in people.groupby("site")]
    risks = [f.predict_regimes({"yes": {"a": 1}}, times=9)["estimate"][0] for f in (fit, *sites)]
    close(risks[0], np.average(risks[1:], weights=[site.nobs for site in sites]))


@pytest.mark.parametrize(
    "family", ["binomial(link = 'log')", 'quasibinomial("log")', "binomial(log)"]
)
def test_a_link_within_the_family(people, family):
    risks = (people["status"] == 1).groupby(people["a"]).mean()
    fit = fit_msm("status == 1 ~ a", data=people, family=family, corstr="Independence")
    close(fit.params["a"], np.log(risks[1] / risks[0]))


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ("y ~ a", {"corstr": "exchangeable"}, "biases an MSM"),
        ("y ~ a", {"family": "gaussian(link = 'log')", "link": "identity"}, "disagree"),
        (COUNTS, {}, "family='binomial'"),
        ("cbind(k, k - trials) ~ a", {"family": "binomial"}, "negative count"),
        ("cbind(k, k, k) ~ a", {"family": "binomial"}, "two counts"),
    ],
)
def test_refusals(people, formula, options, words):
    with pytest.raises(calmsm.CalmsmError, match=words):
        fit_msm(formula, data=people, **options)
