"""How tables are rounded and laid out."""

import io
import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from cohorts import close
from pages import assert_printed, printed_row
from scipy.stats import norm

import calmsm
from calmsm import fit_msm, fit_weights

TABLE = pd.DataFrame(
    {
        "estimate": [1234.5678, -0.5, 0.00002341, np.nan],
        "se": [12.3, 0.25, 0.00001111, np.nan],
        "t": [100.3713, -2.0, 2.1107, np.nan],
        "p": [1e-9, 0.0455, 0.5, np.nan],
    },
    index=["large", "usual", "small", "none"],
)
SUMMARY = calmsm.Summary("Title", {}, {"Table": TABLE}, [])


def test_decimal_points_line_up_in_text():
    assert str(SUMMARY).splitlines()[-4:] == [
        "large  1,234.568      12.300      100.37  <0.001",
        "usual     -0.500       0.250       -2.00   0.045",
        "small      0.0000234   0.0000111    2.11   0.500",
        "none",
    ]


def test_html_and_latex_pad_to_the_same_point():
    cells = re.findall(r"<td[^>]*>(.*?)</td>", SUMMARY.to_html())
    assert cells[:12:4] == ["1,234.568" + "\u2007" * 4, "-0.500" + "\u2007" * 4, "0.0000234"]
    assert "usual & $-$0.500" + r"\phantom{0}" * 4 + " & 0.250" in SUMMARY.to_latex()
    assert r"\textless{}0.001" in SUMMARY.to_latex()


@pytest.mark.parametrize("unit", [1e-12, 1e-4, 1, 1e5, 1e12])
def test_no_unit_loses_the_digits(unit):
    table = TABLE[["estimate", "se"]].dropna() * unit
    rows = str(calmsm.Summary("", {}, {"": table}, [])).replace(",", "").splitlines()[-3:]
    close([row.split()[1:] for row in rows], table, rtol=0.05)


def test_the_wide_comparison_holds_the_long_one(fit):
    long, wide = fit.compare(), fit.compare(wide=True, labels={"cum(a1)": "HAART"})
    errors, intervals = wide.tables.values()
    own = long[long["term"] == "cum(a1)"]
    assert list(errors.columns.unique(0)) == ["cumulative (a0 - a1)", "HAART"]
    close(errors["HAART"], own[["estimate", "se"]])
    close(intervals["HAART"], own[["estimate", "lower", "upper"]])
    row = next(line for line in str(wide).splitlines() if line.startswith("treatment: calibrated"))
    close(re.findall(r"[\d.]+", row)[-2:], own[["estimate", "se"]].iloc[2], atol=0.005)
    assert "mean difference for y" in str(wide)


def test_a_comparison_of_chosen_terms(fit):
    table = fit.compare(terms=["cum(a1)", "Intercept"])
    close(table["estimate"][-2:], fit.params[["cum(a1)", "Intercept"]])
    assert table.attrs == fit.compare().attrs
    assert list(fit.compare(True, wide=True, alpha=0.1).tables) == ["Estimate (90% interval)"]
    with pytest.raises(calmsm.CalmsmError, match=r"Did you mean 'cum\(a1\)'"):
        fit.compare(terms="cum(a2)")
    with pytest.raises(calmsm.CalmsmError, match="no effect"):
        fit.compare(labels={"a1": "HAART"})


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


@pytest.mark.parametrize(
    ("p", "shown"),
    [(0.0009, "<0.001"), (0.0011, "0.001"), (0.009, "0.009"), (0.0494, "0.049"), (0.9996, "1.000")],
)
def test_a_p_value_is_printed_as_it_is_down_to_one_in_a_thousand(point, p, shown):
    found = smf.ols("y ~ a", point).fit(cov_type="HC0")
    point["y"] += (norm.isf(p / 2) * found.bse["a"] - found.params["a"]) * point["a"]
    summary = fit_msm("y ~ a", data=point, cov_type="robust").summary()
    assert printed_row(summary, "a")[3] == shown
    assert ">" + shown.replace("<", "&lt;") in summary.to_html().split(">a<")[1]
    line = next(line for line in summary.to_latex().splitlines() if line.startswith("a &"))
    assert line.split(" & ")[4].startswith(shown.replace("<", r"\textless{}"))


@pytest.mark.parametrize("exponentiate", [False, True])
def test_printed_coefficients_are_those_of_statsmodels(people, exponentiate):
    people["died"] = (people["status"] > 0) * 1
    fit = fit_msm("died ~ a + x", data=people, family="binomial", cov_type="robust")
    summary = fit.summary(exponentiate, alpha=0.2)
    expected = smf.logit("died ~ a + x", people).fit(disp=False, cov_type="HC0")
    scale = np.exp if exponentiate else np.asarray
    for term in ("a", "x"):
        estimate, se, z, _, lower, upper = printed_row(summary, term)
        assert_printed([se, z], [expected.bse[term], expected.tvalues[term]])
        values = [expected.params[term], *expected.conf_int(0.2).loc[term]]
        assert_printed([estimate, lower, upper], scale(values))
    assert "lower 80%" in str(summary)
    assert "95%" not in str(summary)
