"""A time of onset lies in the future, but comparing it with the present reads only the past."""

import numpy as np
import pytest
from cohorts import close

import calmsm

DATA = calmsm.datasets.simulate_trial(600, visits=5, seed=1)
DATA["onset"] = DATA["visit"].where(DATA["art"] == 1).groupby(DATA["id"]).transform("min")
DATA["on"] = DATA["onset"].fillna(99)
DATA["y"] = DATA["art"] + np.random.default_rng(0).normal(size=len(DATA))
MODELS = {"id": "id", "time": "visit", "event": "death", "assignment": "initiation"}
MODELS |= {"denominator": "art ~ log(cd4)"}


def effect(term):
    return calmsm.fit_msm(f"y ~ {term}", calmsm.fit_weights(DATA, **MODELS)).params.to_numpy()


def risks(eligible):
    strategies = {"now": 1, "never": 0}
    trial = calmsm.emulate_trial(
        DATA, strategies=strategies, trials="every", eligible=eligible, **MODELS
    )
    return trial.curves().table(3)["risk"]


@pytest.mark.parametrize(
    ("term", "same"),
    [
        ("I(visit >= on)", "art"),
        ("pmax(visit - on + 1, 0)", "cum(art)"),
        ("I(age + (visit >= on))", "I(age + art)"),
    ],
)
def test_a_term_of_the_time_since_onset_is_quiet(term, same):
    close(effect(term), effect(same))


@pytest.mark.parametrize("rule", ["visit <= on", "is.na(onset) | visit <= onset"])
def test_a_rule_that_treatment_has_not_begun_is_quiet(rule):
    close(risks(f"age > 25 & ({rule})"), risks("age > 25 & lag(ever(art), fill=0) == 0"))


@pytest.mark.parametrize("term", ["I(on < 99)", "I(visit >= on - 2)", "I((on < 99) * (visit + 1))"])
def test_a_term_that_shows_the_onset_early_is_told(term):
    with pytest.warns(calmsm.AdjustmentWarning, match="'on' follows from later values of 'art'"):
        effect(term)
