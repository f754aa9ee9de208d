"""What a message about a learner advises is accepted, is quiet, and gives the right weights."""

import numpy as np
import pandas as pd
import pytest
from cohorts import close
from remedies import advised, slip_cohort, table

from calmsm import emulate_trial, fit_weights

pytest.importorskip("sklearn")
from sklearn.linear_model import LogisticRegression
from sklearn.neighbors import KNeighborsClassifier
from sklearn.tree import DecisionTreeClassifier

D = slip_cohort().eval("x = x + a / 2 + (y - 5) / 4 + 0.7 * (art - had_art + dropout)")
LOGIT = LogisticRegression(C=1e9)
PLAIN = {"data": D, "id": "id", "time": "visit", "event": "death", "calibrate": False}
LEARN = {"denominator": "a ~ x", "learner": LOGIT, "seed": 1, "progress": False}
NONE = {"learner": None, "seed": None}
DOSE = {"denominator": "y ~ x", "family": "gaussian"}
TREE = DecisionTreeClassifier()
ODD = D.assign(k=D["a"].mask(D.index == 0, 2))
# The slip, the words of its message, and what the remedy changes.
EITHER = [
    ({"learner": LogisticRegression}, r"write LogisticRegression\(\)", {"learner": LOGIT}),
    ({"learner": None}, "Give both, or neither", NONE),
    ({"learner": {"denominater": LOGIT}}, "mean 'denominator'",
     {"learner": {"denominator": LOGIT}}),
    ({"learner": {"censoring": LOGIT}}, "Give both", {"censoring": "dropout ~ x"}),
    ({"folds": 301}, "Use fewer", {"folds": 3}),
    ({"denominator": "a ~ 1", "censoring": "dropout ~ x"}, "learner={'censoring': ",
     {"learner": {"censoring": LOGIT}}),
    ({"censoring": "dropout ~ 1"}, "learner={'denominator': ", {"learner": {"denominator": LOGIT}}),
    ({"learner": TREE}, "larger leaves", {"learner": DecisionTreeClassifier(min_samples_leaf=300)}),
    ({"learner": KNeighborsClassifier(2)}, "more neighbours",
     {"learner": KNeighborsClassifier(300)}),
    ({"denominator": "art ~ I(x > 0.5) + had_art", "learner": TREE},
     "never stops pass assignment='initiation'", {"assignment": "initiation"}),
]  # fmt: skip
OF_A_COHORT = [
    (DOSE, "Leave learner out, and use splines", NONE | {"denominator": "y ~ ns(x, 4)"}),
    (DOSE, "cut it into levels, with family='multinomial'",
     {"denominator": "cut(y, c(0, 5, 6, 10)) ~ x", "family": "multinomial"}),
    (DOSE | {"censoring": "dropout ~ x"}, "With a censoring formula, learner={'censoring'",
     {"learner": {"censoring": LOGIT}}),
    ({"data": ODD, "denominator": "k ~ x", "family": "multinomial"}, "Merge the level",
     {"denominator": "I(k > 0) ~ x"}),
]  # fmt: skip


def follow(weigh, call, slip, words, remedy):
    advised(words, weigh, **call | slip)
    call = call | slip | remedy
    found = weigh(**call).weights
    # Logistic regression is right here, so a sound learner makes up most of the way to it.
    right = weigh(**call | NONE | {"folds": 5}).weights
    assert np.log(found / right).abs().mean() < 0.6 * np.log(right).abs().mean()


@table("slip words remedy", EITHER + OF_A_COHORT)
def test_a_remedy_gives_the_weights(slip, words, remedy):
    follow(fit_weights, PLAIN | LEARN, slip, words, remedy)


@table("slip words remedy", EITHER)
def test_a_remedy_gives_the_weights_of_a_trial(slip, words, remedy):
    follow(
        emulate_trial, PLAIN | LEARN | {"strategies": {"all": 1, "none": 0}}, slip, words, remedy
    )


def test_a_learners_model_gives_probabilities():
    weights = fit_weights(**PLAIN | LEARN)
    model = weights.models["denominator"]
    advised(r"predict\(\) gives its probabilities", model.tidy)
    advised("which='mean' gives", model.predict, which="linear")
    own = model.predict(which="mean")
    share = D["a"].mean()
    ratio = pd.Series(np.where(D["a"], share / own, (1 - share) / (1 - own)))
    close(weights.weights, ratio.groupby(D["id"]).cumprod())
