"""Reading the advice that a slip draws, and a cohort and weights by hand to follow it on."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from cohorts import close

import calmsm
from calmsm import CalmsmError, CalmsmWarning


def advised(words, slip, *args, **keywords):
    """What the groups of `words` capture in the error or warning that the call draws."""
    # In these tests a warning is raised as an error.
    with pytest.raises((CalmsmError, CalmsmWarning), match=words) as caught:
        slip(*args, **keywords)
    return re.search(words, str(caught.value)).groups()


def table(names, rows):
    """A test for each row, named after its words."""
    place = names.split().index("words")
    return pytest.mark.parametrize(names.split(), rows, ids=[row[place][:40] for row in rows])


def slip_cohort():
    """Simulated visits, with a column for each kind of treatment."""
    data = calmsm.datasets.simulate_trial(300, visits=4, seed=1)
    random = np.random.default_rng(1)
    rows = len(data)
    data["a"] = random.integers(2, size=rows)
    data["k"] = random.integers(3, size=rows)
    by = data.groupby("id")
    return data.assign(
        x=random.normal(size=rows),
        y=random.normal(5 + data["a"] / 2),
        w=random.uniform(1, 2, rows),
        grade=data["k"].map({0: "none", 1: "low", 2: "high"}),
        # A treatment that patients only ever stop.
        on=1 - data["art"],
        fixed=by["a"].transform("first"),
        had_art=by["art"].shift(fill_value=0),
        had_a=by["a"].shift(fill_value=0),
    )


def logit_weights(data, formula, where="visit >= 0", numerator="1"):
    """Weights from statsmodels, which stay as they are on rows that are not modelled."""
    rows = data.query(where)
    name = formula.split()[0]

    def probability(formula):
        fitted = smf.logit(formula, rows).fit(disp=0).predict()
        return pd.Series(np.where(rows[name], fitted, 1 - fitted), rows.index)

    ratio = (probability(f"{name} ~ {numerator}") if numerator else 1) / probability(formula)
    return ratio.reindex(data.index, fill_value=1).groupby(data["id"]).cumprod()


def check_trial(trial, data, *model):
    """A trial's weights are those by hand, scaled to a mean of 1 in each strategy at each visit."""
    rows = data[["id", "visit"]].assign(own=logit_weights(data, *model, numerator=None))
    rows = trial.to_frame().merge(rows)
    means = rows.groupby(["strategy", "visit"], observed=True)["own"].transform("mean")
    close(rows["weight"], rows["own"] / means)
