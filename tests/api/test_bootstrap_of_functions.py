"""calmsm.bootstrap: further tables, and functions that cannot be resampled as they stand."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from cohorts import close
from scipy.special import expit

import calmsm

RUN = {"id": "id", "replicates": 20, "seed": 1, "progress": False}


@pytest.fixture
def people():
    random = np.random.default_rng(0)
    x = random.normal(size=400)
    a = 1 * (random.random(400) < expit(x))
    y = 2 * x + a + random.normal(size=400)
    w = 1 / np.where(a, expit(x), expit(-x))
    return pd.DataFrame({"id": np.arange(400), "x": x, "a": a, "y": y, "w": w})


def effect(frame, weights=None):
    weights = np.asarray(frame["w"] if weights is None else weights)
    a, y = np.asarray(frame["a"]), np.asarray(frame["y"])
    return np.average(y, weights=weights * a) - np.average(y, weights=weights * (1 - a))


def merged(frame, labs):
    return effect(frame.merge(labs, on="id"))


@pytest.mark.parametrize("label", [lambda n: n, lambda n: n * 7.0, lambda n: f"P{n:03}"])
def test_tables_are_resampled_with_their_patients(people, label):
    # Some patients have no row in the table, and one has two; it also has strangers.
    labs = people[["id", "w"]].iloc[[*range(10, 400), 50]]
    labs = pd.concat([labs, labs[:3].assign(id=900)]).sample(frac=1, random_state=1)
    whole = people.drop(columns="w").merge(labs, how="left")
    expected = calmsm.bootstrap(lambda frame: effect(frame.dropna()), whole, **RUN)
    frame, labs = (each.assign(id=each["id"].map(label)) for each in (people, labs))
    found = calmsm.bootstrap(merged, frame.drop(columns="w"), tables={"labs": labs}, **RUN)
    close(found.params, expected.params)
    close(found.replicates, expected.replicates)
    assert "Left out of 'labs': 3 rows" in str(found.summary())


def test_tables_may_be_of_polars(people):
    polars = pytest.importorskip("polars")
    frame, labs = (
        polars.DataFrame(people[c].to_dict("list")) for c in (["id", "a", "y"], ["id", "w"])
    )
    found = calmsm.bootstrap(
        lambda frame, labs: effect(frame.join(labs, on="id")), frame, tables={"labs": labs}, **RUN
    )
    close(found.replicates, calmsm.bootstrap(effect, people, **RUN).replicates)


def test_tables_that_cannot_be_used_are_refused(people):
    for options, message in [
        ({"tables": people}, "must name each table"),
        ({"tables": {"labs": people}, "id": None}, "tables needs id"),
        ({"tables": {"tests": people}}, r"analyse\(frame, tests\)"),
        ({"tables": {"labs": people[["w"]]}}, r"In tables\['labs'\]"),
        ({"tables": {"labs": people.astype({"id": str})}}, "none of the data's patients"),
    ]:
        with pytest.raises(calmsm.CalmsmError, match=message):
            calmsm.bootstrap(merged, people, **RUN | options)


def test_data_of_the_original_patients_are_noticed(people):
    weights = people["w"].to_numpy()
    mild = np.random.default_rng(1).uniform(0.5, 2, 400)
    labs = people[["id", "w"]].rename(columns={"w": "v"})
    by_id = dict(enumerate(np.append(weights, 1)))
    for function, source in [
        (lambda frame: effect(frame, weights), "'weights'"),
        (lambda frame: effect(frame, mild), "'mild'"),
        (partial(effect, weights=mild), "'weights'"),
        (lambda frame: effect(frame.merge(labs).eval("w = v")), "'labs'"),
        (lambda frame: effect(frame, frame["id"].map(by_id)), "a vector, a table or ids"),
    ]:
        with pytest.warns(calmsm.AlignmentWarning, match=f"use {source} made for") as heard:
            calmsm.bootstrap(function, people, **RUN)
        assert len(heard) == 1


@pytest.mark.filterwarnings("error")
def test_randomness_and_outside_constants_are_not_accused(people):
    stream = np.random.default_rng(3)
    scores = pd.DataFrame({"a": [0, 1], "score": [2.0, 5.0]})
    noise = stream.normal(size=400)
    for function in [
        lambda frame: effect(frame) + stream.normal(),
        lambda frame: stream.normal(size=30),
        lambda frame: effect(frame.sample(frac=0.5, random_state=1)),
        lambda frame: effect(frame[frame["id"] % 2 == 0]),
        lambda frame: effect(frame.sample(200, random_state=1)) - people["y"].mean(),
        lambda frame: effect(frame) + noise.mean(),
        lambda frame: frame.merge(scores)["score"].mean(),
        lambda frame: [frame["y"].max(), len(frame), (frame["y"] - frame["y"].mean()).sum()],
    ]:
        calmsm.bootstrap(function, people, **RUN)


def test_an_interval_that_misses_its_estimate_is_told(people):
    people["name"] = people["id"]
    with pytest.warns(calmsm.NoEstimateWarning, match="misses its own estimate"):
        calmsm.bootstrap(lambda frame: frame.groupby("name")["a"].max().sum(), people, **RUN)
    found = calmsm.bootstrap(lambda frame: frame.groupby("id")["a"].max().sum(), people, **RUN)
    close(found.replicates, calmsm.bootstrap(lambda f: f["a"].sum(), people, **RUN).replicates)


def test_sites_that_are_drawn_twice_are_named_as_the_cause(people):
    rows = people.eval("patient = id // 2").eval("visit = id % 2").eval("site = patient % 10")
    run = RUN | {"id": "site", "replicates": 4}

    def analyse(frame):
        return calmsm.fit_msm("y ~ a + cluster(site)", data=frame, id="patient", time="visit")

    def renumbered(frame):
        frame["patient"] = frame.groupby(["site", "patient"]).ngroup()
        return analyse(frame)

    with pytest.raises(calmsm.CalmsmError) as refusal:
        calmsm.bootstrap(analyse, rows, **run)
    assert "repeats a visit on N rows of N patients (4)." in str(refusal.value)
    assert "groupby(['site', 'patient']).ngroup()" in str(refusal.value)
    assert "penalty" not in str(refusal.value)
    expected = analyse(rows).bootstrap(4, seed=1, progress=False)
    close(calmsm.bootstrap(renumbered, rows, **run).replicates, expected.replicates)


@pytest.mark.parametrize("unit", ["id", "site"])
@pytest.mark.parametrize("label", [int, float, "R{}".format])
def test_a_merge_on_another_identifier_is_told(people, unit, label):
    people = people.assign(site=people["id"] // 8, record=people["id"].map(label))
    options = RUN | {"id": unit, "tables": {"labs": people[[unit, "record", "w"]]}}
    data = people.drop(columns="w")

    def on(keys):
        return lambda frame, labs: effect(frame.merge(labs[[*keys, "w"]], on=keys))

    advice = rf"by 'record' alone.*on=\['{unit}', 'record'\]"
    with pytest.warns(calmsm.AlignmentWarning, match=advice):
        calmsm.bootstrap(on(["record"]), data, **options)
    expected = calmsm.bootstrap(effect, people, **RUN | {"id": unit}).replicates
    close(calmsm.bootstrap(on([unit, "record"]), data, **options).replicates, expected)

    def looked_up(frame, labs):
        return effect(frame, frame["record"].map(labs.groupby("record")["w"].last()))

    close(calmsm.bootstrap(looked_up, data, **options).replicates, expected)


def test_a_merge_of_polars_frames_on_another_identifier_is_told(people):
    polars = pytest.importorskip("polars")
    whole = polars.DataFrame(people.assign(record=people["id"].map("R{}".format)).to_dict("list"))
    tables = {"labs": whole.select("id", "record", "w")}
    with pytest.warns(calmsm.AlignmentWarning, match="by 'record' alone"):
        calmsm.bootstrap(
            lambda frame, labs: effect(frame.join(labs, on="record")),
            whole.drop("w"),
            tables=tables,
            **RUN,
        )


def test_bootstraps_of_different_outcomes_are_not_pooled(people):
    def resampled(formula):
        return calmsm.bootstrap(lambda frame: calmsm.fit_msm(formula, data=frame), people, **RUN)

    one = resampled("y ~ a")
    close(calmsm.pool([one, resampled("y~a")]).params, one.params)
    with pytest.raises(calmsm.CalmsmError, match="outcome: the first has 'y', but fit 2 has 'x'"):
        calmsm.pool([one, resampled("x ~ a")])
