"""E-values, against published examples and ratios worked out by hand."""

import numpy as np
import pandas as pd
import pytest
from cohorts import COX_MSM, HIV, close

import calmsm
from calmsm import CalmsmError, fit_msm
from calmsm.reporting.evalues import as_risk_ratio, evalue_table


# The first is in the vignette of R's EValue, and the next two on its help pages, with the results
# that DoWhy's tests quote. The odds ratio of 1.47 is VanderWeele and Ding's, as episensr tests it.
@pytest.mark.parametrize(
    ("ratios", "formula", "expected"),
    [
        ((10.73, 8.02, 14.36), "none", (10.73, 20.948, 15.523)),
        ((0.80, 0.71, 0.91), "none", (0.8, 1.809, 1.429)),
        ((0.86, 0.75, 0.99), "common odds", (0.927, 1.369, 1.076)),
        ((1.47, 1.12, 1.93), "common odds", (1.212, 1.720, 1.307)),
        ((3.9, 0.9, 17.0), "rare outcome", (3.9, 7.263, 1)),
    ],
)
def test_published_examples(ratios, formula, expected):
    given = pd.DataFrame([("a", *ratios)], columns=["term", "estimate", "lower", "upper"])
    table = evalue_table(given, formula)
    close(table.loc[0, ["risk_ratio", "evalue", "evalue_limit"]], expected, 0, 1e-3)


def test_the_hazard_conversion_is_exact_for_risks_either_side_of_a_half():
    hazards = np.log(2) * np.array([2.0, 0.5])
    risks = 1 - np.exp(-hazards)
    close(as_risk_ratio(np.array(hazards[0] / hazards[1]), "common hazard"), risks[0] / risks[1])


def two_groups(events, size):
    y = np.concatenate([np.arange(size) < count for count in events]) * 1
    return pd.DataFrame({"a": np.repeat([0, 1], size), "y": y})


def evalue(ratio):
    return ratio + np.sqrt(ratio * (ratio - 1))


@pytest.mark.parametrize(
    ("size", "link", "rare", "conversion", "ratio"),
    [
        (100, "log", None, "none", 3),
        (100, "logit", None, "common odds", np.sqrt(6)),
        (100, "logit", True, "rare outcome", 6),
        (1000, "logit", None, "rare outcome", 60 / 940 / (20 / 980)),
        (1000, "logit", False, "common odds", np.sqrt(60 / 940 / (20 / 980))),
    ],
)
def test_two_groups(size, link, rare, conversion, ratio):
    fit = fit_msm("y ~ a", data=two_groups([20, 60], size), family="binomial", link=link)
    table = fit.evalue(rare=rare, alpha=0.1)
    assert table[["term", "conversion"]].to_numpy().tolist() == [["a", conversion]]
    close(table["evalue"], evalue(ratio))
    limit = np.exp(fit.conf_int(0.1).loc["a", 0]) ** (0.5 if conversion == "common odds" else 1)
    close(table["evalue_limit"], evalue(limit))


def test_weights_decide_whether_the_outcome_is_rare():
    data = two_groups([20, 60], 100).eval("w = 1 - 0.9 * y")
    table = fit_msm("y ~ a", "w", data=data, family="binomial").evalue()
    assert table["conversion"][0] == "rare outcome"
    assert f"{8 / 128:.1%}" in table.attrs["conversion"]


@pytest.mark.parametrize("msm", [COX_MSM, "death ~ art", "death ~ 0 + factor(visit) + art"])
def test_a_hazard_is_common_by_its_risk_at_the_end_of_follow_up(msm):
    cohort = calmsm.datasets.simulate_hiv(800, visits=12, seed=1)
    weights = calmsm.fit_weights(cohort, **HIV)
    table = fit_msm(msm, weights, family=None if "Surv" in msm else "binomial").evalue()
    rows = cohort.assign(w=weights.weights).eval("dead = w * death").groupby("visit")
    risk = 1 - np.prod(1 - rows["dead"].sum() / rows["w"].sum())
    assert cohort["death"].mean() < 0.15 < risk
    assert f"{risk:.1%}" in table.attrs["conversion"]
    assert table[["term", "conversion"]].to_numpy().tolist() == [["art", "common hazard"]]
    root = np.sqrt(table["estimate"])
    close(table["evalue"], evalue((1 - 0.5 ** (1 / root)) / (1 - 0.5**root)))


def test_refusals():
    data = two_groups([20, 60], 100)
    with pytest.raises(CalmsmError, match=r"use sensitivity\(\)"):
        fit_msm("y ~ a", data=data).evalue()
    with pytest.raises(CalmsmError, match="probit link"):
        fit_msm("y ~ a", data=data, family="binomial", link="probit").evalue()
    with pytest.raises(CalmsmError, match="rare has no effect on a risk ratio"):
        fit_msm("y ~ a", data=data, family="binomial", link="log").evalue(rare=True)


def test_the_evalue_of_a_rate_of_a_common_event_is_converted_as_a_hazard_ratio(people):
    fit = fit_msm("status > 0 ~ a + offset(log(time))", data=people, family="poisson")
    rate = np.exp(fit.params["a"])
    risk = (1 - 0.5 ** np.sqrt(rate)) / (1 - 0.5 ** np.sqrt(1 / rate))
    ratio = max(risk, 1 / risk)
    close(fit.evalue().set_index("term").loc["a", "evalue"], ratio + np.sqrt(ratio * (ratio - 1)))


def test_without_an_intercept_only_the_first_factor_lacks_evalues(people):
    fit = fit_msm("status > 0 ~ 0 + site + factor(a)", data=people, family="binomial")
    assert fit.evalue().dropna(subset="evalue")["term"].tolist() == ["factor(a)[T.1]"]


def groups(risks, sizes):
    y = np.concatenate([np.arange(n) < round(risk * n) for risk, n in zip(risks, sizes)])
    return pd.DataFrame({"a": np.repeat(range(len(sizes)), sizes), "y": y * 1})


@pytest.mark.parametrize("link", ["logit", "cloglog"])
@pytest.mark.parametrize(
    ("risks", "sizes"),
    [
        ((0.9, 0.99), (1000, 1000)),
        ((0.99, 0.9), (2000, 100)),
        ((0.9, 0.92), (1000, 1000)),
        ((0.5, 0.999), (1000, 1000)),
        ((0.05, 0.6), (2000, 100)),
        ((0.9, 0.99, 0.8), (500, 500, 500)),
    ],
)
def test_fitted_risks_replace_an_approximation_that_fails(risks, sizes, link):
    data = groups(risks, sizes)
    fit = fit_msm("y ~ factor(a)", data=data, family="binomial", link=link, cov_type="robust")
    ratios = np.array(risks[1:]) / risks[0]
    for result in (fit, calmsm.pool([fit, fit])):
        table = result.evalue()
        assert set(table["conversion"]) == {"fitted risks"}
        assert "fitted risks" in table.attrs["conversion"]
        close(table[["risk_ratio", "evalue"]].T, [ratios, evalue(np.maximum(ratios, 1 / ratios))])
    exact = fit_msm("y ~ factor(a)", data=data, family="poisson", cov_type="robust").evalue()
    close(fit.evalue()["evalue_limit"], exact["evalue_limit"], 1e-4)
    matrix = -np.eye(len(risks))[1:]
    close(fit.t_test(matrix).evalue()["risk_ratio"], 1 / ratios)
    assert "fitted risks" not in set(fit.evalue(rare=False)["conversion"])


def test_the_limit_of_fitted_risks_follows_the_jackknife():
    data = groups((0.9, 0.97), (1000, 1000))
    fits = [fit_msm("y ~ a", data=data, family=family) for family in ("binomial", "poisson")]
    close(*(f.jackknife(20, seed=1, progress=False).evalue()["evalue_limit"] for f in fits), 0.003)


def test_a_dose_with_a_nearly_certain_outcome():
    fit = fit_msm("y ~ a", data=groups((0.9, 0.95, 0.975), (1000,) * 3), family="binomial")
    close(fit.evalue()["risk_ratio"], np.sqrt(0.975 / 0.9), 0.01)


@pytest.mark.parametrize("msm", ["Surv(visit - 1, visit, own) ~ a", "own ~ a"])
def test_with_a_competing_event_the_cumulative_incidence_decides(msm):
    random = np.random.default_rng(1)
    own, other = random.exponential(60, 1500), random.exponential(4, 1500)
    people = pd.DataFrame({"t": np.ceil(np.minimum(own, other)), "own": own < other})
    people = people.assign(id=people.index, a=people.index % 2, other=~people["own"])
    data = calmsm.split_followup(people, id="id", stop="t", every=1, events=["own", "other"])
    family = None if "Surv" in msm else "binomial"
    fit = fit_msm(msm, data=data, id="id", time="visit", family=family, competing="other")
    table = fit.evalue()
    assert table["conversion"].tolist() == ["rare outcome"]
    incidence = (people["own"] & (people["t"] <= people["t"].nlargest(10).min())).mean()
    assert f"cumulative incidence by the end of follow-up is {incidence:.1%}" in str(table.attrs)
    assert fit.competing.evalue()["conversion"][0].startswith("common")


def test_the_evalue_of_regimes_is_that_of_their_risk_ratio():
    data = two_groups([20, 60], 100)
    fit = fit_msm("y ~ a", data=data, family="binomial", link="probit", cov_type="robust")
    regimes = {"no": {"a": 0}, "yes": {"a": 1}}
    limit = 3 * np.exp(-1.959964 * np.sqrt(0.8 / 20 + 0.4 / 60))
    for reference in (None, "yes"):
        table = fit.evalue(regimes=regimes, reference=reference)
        close(table.loc[0, ["evalue", "evalue_limit"]], [evalue(3), evalue(limit)], 1e-5)
    with pytest.raises(CalmsmError, match="rare has no effect"):
        fit.evalue(regimes=regimes, rare=True)
    with pytest.raises(CalmsmError, match="times has no effect without regimes"):
        fit.evalue(times=1)
    with pytest.raises(CalmsmError, match="negative values"):
        fit_msm("I(y - 0.1) ~ a", data=data).evalue(regimes=regimes)
