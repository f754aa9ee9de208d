"""A Series is matched by index, with a warning only if the index has changed its meaning."""

import numpy as np
import pandas as pd
import pytest
from cohorts import DEATH, close
from numpy.testing import assert_allclose

import calmsm
from calmsm import AlignmentWarning, fit_msm, fit_weights

CHOICES = {
    "filtered": lambda d: d[d["id"] % 3 > 0],
    "sorted": lambda d: d.sort_values(["visit", "id"]),
    "leading rows": lambda d: d[d["id"] < 150],
}
CHANGES = {
    "as made": lambda w: w,
    "truncated and scaled": lambda w: w.clip(upper=w.quantile(0.9)) / w.mean(),
}


def estimate(weights, data):
    return fit_msm("x ~ a", weights, data=data, id="id", time="visit").params


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("choice", ["filtered", "sorted"])
def test_rows_that_were_renumbered(death, death_weights, choice, change):
    data, weights = CHOICES[choice](death), CHANGES[change](death_weights.weights)
    with pytest.warns(AlignmentWarning, match="index"):
        fit_msm("x ~ a", weights, data=data.reset_index(drop=True), id="id", missing="drop")


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("choice", CHOICES)
def test_a_right_match_is_quiet(death, death_weights, choice, change):
    data, weights = CHOICES[choice](death), CHANGES[change](death_weights.weights)
    expected = estimate("w", CHOICES[choice](death.assign(w=weights)))
    close(estimate(weights, data), expected)
    together = (part.reset_index(drop=True) for part in (weights[data.index], data))
    close(estimate(*together), expected)


def test_new_labels_for_the_patients_are_no_alarm(death, death_weights):
    relabelled = death.assign(id="p" + death["id"].astype(str))
    close(*(estimate(death_weights.weights, data) for data in (relabelled, death)))


def test_a_point_treatment_whose_rows_were_sorted(death):
    data = death[death["visit"] == 1].reset_index(drop=True)
    weights = fit_weights(data, denominator="a ~ x").weights
    close(*(fit_msm("x ~ 1", weights, data=d).params for d in (data, data.sort_values("x"))))
    with pytest.warns(AlignmentWarning, match="index"):
        fit_msm("x ~ a", weights, data=data.sort_values("x", ignore_index=True))


@pytest.mark.parametrize("argument", ["initial", "sample_weights"])
def test_a_series_from_elsewhere(death, argument):
    own, data = 1.0 + death["id"] % 4, CHOICES["filtered"](death)
    call = {"denominator": "a ~ x", "calibrate": False}
    first = data[data["visit"] == 1]
    fit_weights(first, **call, **{argument: own.rename(None)})
    with pytest.warns(AlignmentWarning, match=f"{argument} was matched.*index"):
        fit_weights(first.reset_index(drop=True), **call, **{argument: own.rename(None)})


def test_a_column_taken_before_its_frame_was_sorted(death):
    death["w"] = np.random.default_rng(1).uniform(1, 2, len(death))
    leading = CHOICES["leading rows"](death)
    close(estimate(death["w"], leading), estimate("w", leading))
    with pytest.warns(AlignmentWarning, match="differ from those of column 'w'"):
        estimate(death["w"], death.sort_values("x", ignore_index=True))


def test_weights_can_be_saved(death, tmp_path):
    weights = fit_weights(death, **DEATH).weights
    weights.to_frame().to_parquet(tmp_path / "weights.parquet")
    weights.to_pickle(tmp_path / "weights.pickle")
    assert (tmp_path / "weights.pickle").stat().st_size < weights.nbytes + 2000
    close(pd.read_parquet(tmp_path / "weights.parquet").iloc[:, 0], weights)


def test_a_trials_weights_go_quietly_with_its_data(surveyed_trial):
    def fit(weights, data):
        return calmsm.fit_msm("death ~ strategy", weights, data=data, id="id").params

    rows, expected = (
        surveyed_trial.data,
        fit(surveyed_trial.weights.to_numpy(), surveyed_trial.data),
    )
    assert_allclose(fit(surveyed_trial.weights, rows), expected)
    assert_allclose(fit(surveyed_trial.weights, rows.sample(frac=1, random_state=1)), expected)
    with pytest.warns(calmsm.AlignmentWarning):
        fit(surveyed_trial.weights, rows.sort_values(["id", "followup"]).reset_index(drop=True))
