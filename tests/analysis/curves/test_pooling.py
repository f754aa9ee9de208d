"""Curves over imputed data sets. data/survival/pooled.R made the answers."""

import numpy as np
import pandas as pd
import pytest
from cohorts import DATA, close, read
from scipy import stats

import calmsm
from calmsm import fit_curves

ANY = "Surv(time, status > 0) ~ a"
COMPETING = "Surv(time, factor(status)) ~ a"
NUMBERS = ["estimate", "se", "lower", "upper"]


def imputed(formula=ANY, **options):
    data = read("survival/people.csv")
    copies = [
        data.assign(a=data["a"] ^ (data["id"] % 10 == k)).astype({"a": int}) for k in range(3)
    ]
    return [calmsm.fit_curves(formula, "w", data=each, **options) for each in copies]


def test_risks_and_contrasts_are_those_of_mitools():
    expected = pd.read_csv(DATA / "survival/pooled.csv", index_col=0)
    margin = stats.t.ppf(0.975, expected["df"]) * expected["se"]
    expected = expected.assign(lower=expected.estimate - margin, upper=expected.estimate + margin)
    pooled = calmsm.pool(imputed(conf_type="plain"))
    table = pooled.table(6).rename(columns={"risk": "estimate"})
    close(table[NUMBERS], expected[NUMBERS][:2])
    close(table["survival"], 1 - expected["estimate"][:2])
    close(pooled.contrast(0, 6)[NUMBERS], expected.loc[["difference"], NUMBERS])
    ends = ["estimate", "lower", "upper"]
    close(pooled.contrast(0, 6, "ratio")[ends], np.exp(expected.loc[["log_ratio"], ends]))
    close(pooled.summary(6, 0).tables["Risk"]["risk"], expected["estimate"][:2])


@pytest.mark.parametrize("formula", [ANY, COMPETING])
def test_identical_curves_pool_to_themselves(formula):
    curves = imputed(formula, conf_type="log")[0]
    pooled = calmsm.pool([curves] * 3)
    pd.testing.assert_frame_equal(pooled.table([0, 6]), curves.table([0, 6]), check_dtype=False)
    close(pooled.restricted_mean(6, 0)[NUMBERS], curves.restricted_mean(6, 0)[NUMBERS])


@pytest.mark.parametrize("quantity", ["risk", "survival"])
def test_the_plot_shows_the_pooled_table(quantity):
    pooled = calmsm.pool(imputed(conf_type="log-log"))
    ax = pooled.plot(quantity=quantity)
    times, values = ax.lines[0].get_data()
    table = pooled.table(times[times <= 6]).query("group == '0'")
    close(values[times <= 6], table[quantity])
    limits = table[["lower", "upper"]].iloc[-1]
    band = ax.collections[0].get_paths()[0].vertices[:, 1]
    for limit in limits if quantity == "risk" else 1 - limits:
        assert np.isclose(band, limit, rtol=1e-10).any()


def test_what_one_data_set_cannot_give_is_missing():
    pooled = calmsm.pool(imputed())
    with pytest.warns(calmsm.ExtrapolationWarning):
        assert pooled.table(1e4).loc[1, ["risk", "se", "lower"]].isna().all()
    assert pooled.table()["risk"].notna().all()


def test_curves_that_differ_are_refused():
    first = imputed()[0]
    with pytest.raises(calmsm.CalmsmError, match="differ in their formula"):
        calmsm.pool([first, imputed(COMPETING)[0]])
    with pytest.raises(calmsm.CalmsmError, match="differ in their groups"):
        shifted = read("survival/people.csv").eval("a = a + 1")
        calmsm.pool([first, calmsm.fit_curves(ANY, "w", data=shifted)])


def test_pooled_jackknife_curves_keep_their_degrees_of_freedom(people):
    """Barnard and Rubin's, with no variance between imputations: 4 * (4 + 1) / (4 + 3)."""
    curves = fit_curves("Surv(time, status > 0) ~ 1", "w", data=people, conf_type="plain")
    curves = curves.jackknife(5, seed=1, progress=False)
    for each, df in ((curves, 4), (calmsm.pool([curves] * 2), 20 / 7)):
        table = each.table(10)
        close((table["upper"] - table["risk"]) / table["se"], stats.t.ppf(0.975, df))
