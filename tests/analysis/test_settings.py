"""pool compares the arguments of the weights and of a trial."""

from dataclasses import dataclass, replace

import pytest

import calmsm
from calmsm.analysis.imputations import check_weights

WEIGHTS = {
    "id": "id",
    "time": "visit",
    "denominator": "art ~ sqrt(cd4) + age",
    "assignment": "initiation",
    "event": "death",
    "calibrate": False,
}
TRIAL = WEIGHTS | {"strategies": {"always": 1, "never": 0}, "followup": 3}


@pytest.fixture(scope="module")
def hiv():
    return calmsm.datasets.simulate_hiv(400, seed=1).eval("survey = 1 + id % 3")


def curves(data, **options):
    return calmsm.emulate_trial(data, **TRIAL | options).curves()


def msm(data, **options):
    return calmsm.fit_msm(
        "death ~ art", calmsm.fit_weights(data, **WEIGHTS | options), family="binomial"
    )


@pytest.mark.parametrize(
    ("analyse", "other", "message"),
    [
        (curves, {"grace": 1}, "grace is 0 in the first fit, but 1 in fit 2"),
        (curves, {"followup": 4}, "followup is 3"),
        (curves, {"strategies": {"always": [0, 1], "never": 0}}, "strategies always"),
        (msm, {"sample_weights": "survey"}, "sample_weights is none"),
        (msm, {"censoring": "dropout ~ age"}, "model of censoring"),
    ],
)
@pytest.mark.filterwarnings("ignore::calmsm.CalmsmWarning")
def test_other_analyses_are_refused(hiv, analyse, other, message):
    with pytest.raises(calmsm.CalmsmError, match=message):
        calmsm.pool([analyse(hiv), analyse(hiv, **other)])


@pytest.mark.parametrize(
    ("analyse", "other", "message"),
    [
        (msm, {"denominator": "art ~ sqrt(cd4)"}, r"denominator is 'art ~ sqrt\(cd4\) \+ age'"),
        (msm, {"truncate": 0.05}, "truncate is none"),
        (msm, {"link": "probit"}, "link is 'logit'"),
        (curves, {"eligible": "age > 30"}, "eligible is none"),
    ],
)
@pytest.mark.filterwarnings("ignore::calmsm.CalmsmWarning")
def test_differences_that_may_be_meant_are_told(hiv, analyse, other, message):
    fits = [analyse(hiv), analyse(hiv, **other)]
    with pytest.warns(calmsm.QuantityWarning, match=message):
        calmsm.pool(fits)


@pytest.mark.filterwarnings("ignore::calmsm.CalmsmWarning")
def test_a_constant_in_an_expression_is_compared(hiv):
    fits = []
    for youngest in (25, 30):  # noqa: B007
        fits.append(calmsm.emulate_trial(hiv, **TRIAL, eligible="age > youngest").curves())
    with pytest.warns(calmsm.QuantityWarning, match="'youngest' in eligible is 25"):
        calmsm.pool(fits)


@pytest.mark.filterwarnings("ignore::calmsm.CalmsmWarning", "error::calmsm.QuantityWarning")
def test_what_rightly_differs_is_pooled_quietly(hiv):
    other = hiv.assign(cd4=hiv["cd4"] + hiv["id"] % 7)
    auto = {"calibrate": True, "penalty": "auto"}
    respelled = {"denominator": "art~age+sqrt( cd4 )", "family": "binomial", "link": "logit"}
    free = {"strategies": {"always": [None, 1], "never": 0}}
    pairs = [
        [msm(hiv, **auto), msm(other, **auto, **respelled)],
        [msm(hiv, sample_weights="survey"), msm(other, sample_weights=hiv["survey"] ** 2)],
        [curves(hiv, **free), curves(other, **free)],
    ]
    for fits in pairs:
        calmsm.pool(fits)
    mean = (pairs[0][0].params + pairs[0][1].params) / 2
    assert calmsm.pool(pairs[0]).params.tolist() == pytest.approx(mean.tolist())


@pytest.mark.filterwarnings("ignore::calmsm.CalmsmWarning", "error::calmsm.QuantityWarning")
def test_learners_may_differ_in_their_seeds_alone(hiv):
    linear = pytest.importorskip("sklearn.linear_model")
    fits = [
        msm(hiv, learner=linear.LogisticRegression(C=c, random_state=seed), seed=seed, folds=2)
        for seed, c in enumerate([1.0, 1.0, 0.1])
    ]
    calmsm.pool(fits[:2])
    with pytest.warns(calmsm.QuantityWarning, match="C=0.1"):
        calmsm.pool(fits)


def test_a_field_is_compared_without_being_listed():
    @dataclass
    class Protocol:
        novelty: str

    study = calmsm.datasets.example()[2]._fitted.study
    with pytest.raises(calmsm.CalmsmError, match="novelty is 'a' in the first fit, but 'b'"):
        check_weights([replace(study, protocol=Protocol(value)) for value in "ab"])
