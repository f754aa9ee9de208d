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
