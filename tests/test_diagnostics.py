"""Balance, summaries, exports and plots."""

import io
import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from cohorts import DOSE, JOINT, LONG, close, is_last, lagged, read

import calmsm
from calmsm import fit_msm, fit_weights


def test_treatment_balance_is_a_difference_of_weighted_means(point):
    weights = fit_weights(point, denominator="a ~ x")
    table, z = weights.balance(terms="I(x^2)"), point["x"] ** 2 / (point["x"] ** 2).std()
    assert list(table) == ["process", "term", "unweighted", "initial", "calibrated"]
    close(table["unweighted"], z[point["a"] == 1].mean() - z[point["a"] == 0].mean())
    means = [
        np.average(z[point["a"] == a], weights=weights.weights[point["a"] == a]) for a in (1, 0)
    ]
    close(table["calibrated"], means[0] - means[1])


def test_dose_balance_is_a_correlation():
    data = lagged(read("calibration/dose.csv"), "x", "dose")
    weights = fit_weights(data, **DOSE)
    intercept, slope = weights.models["numerator"].params[:2]
    rows = data.assign(w=weights.initial).query("visit == 2")
    spread = np.cov(
        rows["dose"] - intercept - slope * rows["lag_dose"], rows["lag_x"], aweights=rows["w"]
    )
    found = weights.balance(by_visit=True).query("time == 2 and term == 'lag(x)'")
    close(found["initial"], spread[0, 1] / np.sqrt(spread[0, 0] * spread[1, 1]))


def test_censoring_balance_compares_stayers_with_those_at_risk(paper, joint):
    paper["w"] = joint.weights.fillna(1)
    paper["next"] = paper.groupby("id")["w"].shift(-1).fillna(0)
    rows, sd = paper.query("visit == 3"), paper.query("visit < 10")["x1"].std()
    gap = np.average(rows["x1"], weights=rows["next"]) - np.average(rows["x1"], weights=rows["w"])
    close(
        joint.balance(True, process="censoring").query("time == 3 and term == 'x1'")["calibrated"],
        gap / sd,
    )


@pytest.mark.parametrize(
    "change",
    [
        {"family": "multinomial"},
        {"family": "ordinal"},
        {"link": "cauchit", "censoring_numerator": "~ a0"},
        {"denominator": "a ~ lag(a0) + ns(lag(x1), 3) | factor(lag(a))"},
        {"family": "gaussian", "denominator": "a ~ lag(a0) + lag(a1) + lag(x1) | lag(x2)"},
    ],
)
def test_calibrated_terms_are_balanced(paper, change):
    weights = fit_weights(paper, **{**JOINT, **change})
    table = weights.balance()
    close(table["calibrated"], 0, atol=1e-7)
    assert table["unweighted"].abs().max() > 0.1
    assert weights.balance(by_visit=True)["calibrated"].abs().max() > 0.01
    assert weights.plot_overlap().get_legend() is not None


def test_other_terms_go_where_they_are_defined(joint):
    table = joint.balance(terms="~ ns(lag(x1), 2) + I(x2^2)")
    assert list(table.query("process == 'censoring'")["term"]) == ["I(x2^2)"]
    assert "ns(lag(x1), 2)[2]" in list(table["term"])
    with pytest.raises(calmsm.DataError, match="undefined"):
        joint.balance(terms="~ lag(x1, 3)")


def test_the_summary_of_the_weights(death, death_weights):
    initial, calibrated = death_weights.summary().tables.values()
    w = death_weights.weights[death["visit"] == 2]
    factor = w / death_weights.initial[w.index]
    expected = [
        w.mean(),
        w.std(),
        w.min(),
        w.max(),
        w.sum() ** 2 / (w**2).sum(),
        factor.mean(),
        factor.std(),
    ]
    close(calibrated.loc["2"], expected)
    early = death[is_last(death) & (death["visit"] < death["visit"].max())]
    counts = [death_weights.weights.count(), early["dropout"].sum(), (early["dropout"] == 0).sum()]
    close(initial.loc["all", ["rows", "dropped out", "stopped"]], counts)


def test_the_summary_of_the_msm(joint, death_weights):
    assert "cr3" in str(fit_msm("y ~ a", joint).summary())
    fit = fit_msm("event ~ a", death_weights, family="binomial")
    close(fit.summary(exponentiate=True).tables["Coefficients"]["odds ratio"], np.exp(fit.params))


@pytest.mark.parametrize(
    ("terms", "is_noted"),
    [("cum(a)", True), ("cum(a, start=1)", False), ("cum(a) + factor(at(a, 0))", False)],
)
def test_sums_that_count_baseline_treatment_are_noted(joint, terms, is_noted):
    assert ("before baseline" in str(fit_msm(f"y ~ {terms}", joint).summary())) == is_noted


def test_labels_stay_text(point, tmp_path):
    name = "=<b>$x_1$ & 5%"
    weights = fit_weights(point.rename(columns={"x": name}), denominator=f"a ~ `{name}`")
    fit = fit_msm(f"y ~ a + `{name}`", weights)
    for summary in (weights.summary(), fit.summary()):
        assert "<b>" not in summary._repr_html_()
        assert "&lt;b&gt;" in summary._repr_html_()
    assert r"=\textless{}b\textgreater{}\$x\_1\$ \& 5\%" in fit.summary().to_latex()
    fit.summary().to_csv(tmp_path / "table.csv")
    table = pd.read_csv(tmp_path / "table.csv")
    assert table["term"].iloc[-1] == "'" + name
    close(table["estimate"], fit.params, 1e-14)
    assert len(pd.read_csv(io.StringIO(weights.summary().to_csv()))) == 1
    weights.plot_balance().figure.canvas.draw()


def test_plots_draw_on_the_given_axes(joint, fit):
    regimes = {"always": {"a0": 1, "a1": 1}, "never": {"a0": 0, "a1": 0}}
    for draw in (
        joint.plot,
        joint.plot_balance,
        lambda ax: joint.plot_balance(ax, by_visit=True),
        lambda ax: joint.plot_overlap(ax, level=2),
        lambda ax: fit.plot_regimes(regimes, ax, reference="never"),
    ):
        figure, ax = plt.subplots()
        assert draw(ax) is ax
        assert ax.has_data()
        figure.canvas.draw()
    close(joint.plot_balance().lines[1].get_xdata(), joint.balance()["initial"])


def test_results_can_go_to_a_worker(paper):
    fit = fit_msm(
        "y ~ ns(visit, 2)", fit_weights(paper, **LONG, censoring="~ np.exp(x1) + C(a, Sum)")
    )
    assert str(pickle.loads(pickle.dumps(fit)).summary()) == str(fit.summary())
