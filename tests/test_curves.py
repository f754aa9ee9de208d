"""Curves against R, and against a plain implementation and its numerical derivatives."""

import json

import numpy as np
import pandas as pd
import pytest
from cohorts import DATA, close, read

import calmsm

ANSWERS = json.loads((DATA / "survival/answers.json").read_text())
COMPETING = "Surv(start, stop, factor(status)) ~ arm"


def switching(seed, patients=30, growth=1.0):
    """Late entry, gaps, ties, two causes, and weights and arms that change within a patient."""
    rng, rows = np.random.default_rng(seed), []
    for patient in range(patients):
        start = rng.choice([0, 0, 0, 1, 3])
        while start < 12:
            stop, status = start + rng.integers(1, 4), rng.choice(3, p=[0.8, 0.12, 0.08])
            weight = rng.uniform(0.3, 3) * growth**start
            rows.append((patient, patient % 7, start, stop, status, rng.choice(["a", "b"]), weight))
            start = 99 if status else stop + (rng.random() < 0.1)
    return pd.DataFrame(rows, columns=["id", "site", "start", "stop", "status", "arm", "w"])


def by_definition(data, weights, arm, last):
    """The survival and the two risks, at times 0 to `last`."""
    start, stop, status, arms = (data[c].to_numpy() for c in ("start", "stop", "status", "arm"))
    states = [np.array([1.0, 0, 0])]
    for time in range(1, last + 1):
        present = weights * ((arms == arm) & (start < time) & (time <= stop))
        hazards = [present[(stop == time) & (status == k)].sum() / present.sum() for k in (1, 2)]
        states.append(states[-1] + states[-1][0] * np.array([-sum(hazards), *hazards]))
    return np.array(states).T


def with_errors(statistic, data, unit):
    """Derivatives by a complex step, which loses no digits."""
    weights, units = data["w"].to_numpy(), data[unit].to_numpy()
    slopes = [statistic(weights * (1 + 1e-30j * (units == u))).imag for u in np.unique(units)]
    return statistic(weights).ravel(), np.linalg.norm(np.array(slopes) * 1e30, axis=0).ravel()


@pytest.mark.parametrize("case", ANSWERS["curves"], ids=lambda case: case["formula"])
def test_risks_and_errors_are_those_of_r(case):
    curves = calmsm.fit_curves(case["formula"], "w", data=read(f"survival/{case['data']}"), id="id")
    table = curves.table(ANSWERS["times"])
    close(table["risk"], case["estimate"], 1e-9)
    close(table["se"], case["se"], 1e-8)


@pytest.mark.parametrize("event", ["status > 0", "factor(status)"])
def test_restricted_means_are_those_of_r(event):
    curves = calmsm.fit_curves(f"Surv(time, {event}) ~ a", "w", data=read("survival/people.csv"))
    expected = ANSWERS["restricted_mean"]
    table = curves.restricted_mean(expected["horizon"])
    close(table[["estimate", "se"]].T, [expected["estimate"], expected["se"]], 1e-8)


@pytest.mark.parametrize(("unit", "growth"), [("id", 1.0), ("site", 1.0), ("id", 6.0), ("id", 0.2)])
def test_errors_are_the_derivatives_in_each_units_weight(unit, growth):
    data, times = switching(1, growth=growth), range(10)
    curves = calmsm.fit_curves(f"{COMPETING} + cluster({unit})", "w", data=data, id="id")

    def states(weights):
        return np.array([by_definition(data, weights, arm, 9) for arm in "ab"])

    def means(weights):
        return states(weights)[:, 0] @ np.array([1] * 8 + [0.5, 0])

    checks = [
        (curves.table(times).rename(columns={"risk": "estimate"}), lambda w: states(w)[:, 1:]),
        (curves.contrast("a", times), lambda w: np.diff(states(w)[:, 1:], axis=0)),
        (curves.contrast("b", 9, "ratio"), lambda w: np.divide(*states(w)[:, 1:, 9])),
        (curves.restricted_mean(8.5), means),
        (curves.restricted_mean(8.5, "a"), lambda w: np.diff(means(w))),
        (curves.restricted_mean(8.5, "b", "ratio"), lambda w: np.divide(*means(w))),
    ]
    for table, statistic in checks:
        close(table[["estimate", "se"]].T, with_errors(statistic, data, unit), 1e-6, 1e-9)


def test_kaplan_meier_contrasts_allow_for_shared_patients():
    data = switching(2)
    curves = calmsm.fit_curves("Surv(start, stop, status > 0) ~ arm", "w", data=data, id="id")

    def difference(weights):
        return by_definition(data, weights, "a", 9)[0] - by_definition(data, weights, "b", 9)[0]

    table = curves.contrast("a", range(10))
    close(table[["estimate", "se"]].T, with_errors(difference, data, "id"), 1e-9, 1e-12)
    assert table.attrs["direction"] == "each group minus 'a'"
