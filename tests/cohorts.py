"""The reference data, and the calls that many tests start from."""

import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

DATA = Path(__file__).parent / "data"
LONG = {"id": "id", "time": "visit", "baseline": 0}
LAGS = "lag(a0) + lag(a1) + lag(x1) + lag(x2) + lag(x3) + lag(x4)"
TREATMENT = {
    **LONG,
    "family": "sequential",
    "numerator": "a ~ lag(a0) + lag(a1)",
    "denominator": f"a ~ {LAGS}",
}
JOINT = {**TREATMENT, "censoring": "~ factor(visit) + a0 + a1 + x1 + x2 + x3 + x4"}
PAPER_MSM = "y ~ cum(a0 - a1) + cum(a1)"
DEATH = {
    **LONG,
    "event": "event",
    "numerator": "a ~ lag(a)",
    "denominator": "a ~ lag(a) + lag(x)",
    "censoring": "dropout ~ factor(visit) + a + x",
}
BOTH = {
    **LONG,
    "event": "died",
    "numerator": ["a ~ lag(a)", "b ~ a + lag(b)"],
    "denominator": ["a ~ lag(a) + lag(x)", "b ~ a + lag(b) + lag(z)"],
    "censoring": ["lost ~ x", "switched ~ a + z"],
    "censoring_numerator": "~ a",
}
DOSE = {
    **LONG,
    "family": "gaussian",
    "numerator": "dose ~ lag(dose)",
    "denominator": "dose ~ lag(dose) + lag(x)",
}
HIV = {
    "id": "id",
    "time": "visit",
    "event": "death",
    "assignment": "initiation",
    "denominator": "art ~ sex + age + sqrt(cd4)",
    "censoring": "dropout ~ art + age + sqrt(cd4)",
    "censoring_numerator": "~ art",
}
COX_MSM = "Surv(start, stop, death) ~ art"


def read(name):
    if name.endswith("haartdat.csv"):
        if not os.path.isfile(path := os.environ.get("CALMSM_HAARTDAT", "")):
            pytest.skip("CALMSM_HAARTDAT does not name R's haartdat; see data/README.rst")
        return pd.read_csv(path)
    return pd.read_csv(DATA / name, skip_blank_lines=False)


def cases(folder, key):
    every = json.loads((DATA / folder / "cases.json").read_text())
    return pytest.mark.parametrize("case", every, ids=[case[key] for case in every])


def close(actual, expected, rtol=1e-6, atol=0.0):
    actual, expected = np.asarray(actual, float), np.asarray(expected, float)
    np.testing.assert_allclose(actual, expected, rtol=rtol, atol=atol)


def resample(data, counts):
    """Each patient's rows, repeated under new ids."""
    data = data if "id" in data else data.assign(id=np.arange(len(data)))
    drawn = np.repeat(np.unique(data["id"]), np.asarray(counts, int))
    copies = pd.DataFrame({"id": drawn, "copy": np.arange(len(drawn))}).merge(data)
    return copies.drop(columns="id").rename(columns={"copy": "id"})


def lagged(data, *names):
    return data.assign(**{f"lag_{name}": data.groupby("id")[name].shift() for name in names})


def is_last(data):
    return data["visit"] == data.groupby("id")["visit"].transform("max")
