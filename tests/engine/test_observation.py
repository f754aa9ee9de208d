"""The observation step on its own, with any model of which outcomes are seen."""

import numpy as np
import statsmodels.formula.api as smf
from cohorts import LONG, close, lagged, read

from calmsm import fit_weights
from calmsm.engine.observation import ObservationStep


def test_agrees_with_the_reference_for_outcomes_that_are_measured_on_some_rows():
    data = read("extensions/visits.csv")
    weights = fit_weights(
        data,
        **LONG,
        event="died",
        numerator="a ~ lag(a)",
        denominator="a ~ lag(a) + lag(x)",
        censoring="lost ~ a + x",
    )
    rows = lagged(data, "x").assign(seen=data["y"].notna() * 1).query("visit > 0")
    rows = rows.sort_values("seen", ascending=False)
    logs = np.log(smf.logit("seen ~ a + lag_x", rows).fit(disp=0).predict().reshape(1, -1))
    places = np.arange(len(rows))
    seen = rows["seen"].sum()
    step = ObservationStep(places, seen, places, rows[["a", "lag_x"]].to_numpy().T, places[seen:])
    before = weights.weights[rows.index].to_numpy()[None]
    failures = {}
    base = step.inverse_weighted(before, logs)
    after = step.calibrated(before, base, np.ones(before.shape), 0.0, failures).weights
    initial = step.inverse_weighted(weights.initial[rows.index].to_numpy()[None], logs)

    expected = read("extensions/observed.weights.csv").loc[rows.index].fillna(0)
    assert not failures
    close(initial[0], expected["initial"])
    close(after[0], expected["calibrated"])
