"""The ipw layer beyond R's reference weights."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from cohorts import close
from scipy.integrate import trapezoid
from scipy.stats import iqr, norm

from calmsm import CalmsmError, CalmsmWarning, ConvergenceError, DataError, fit_weights
from calmsm.ipw import ipwplot, ipwpoint, ipwtm

CALL = {"numerator": "~ sex", "denominator": "~ sex + cd4.sqrt", "id": "id", "timevar": "day"}


@pytest.mark.parametrize("family", ["multinomial", "ordinal"])
def test_type_all_for_several_levels(long, family):
    ours = fit_weights(
        long,
        id="id",
        time="day",
        family=family,
        numerator="~ sex",
        denominator="level ~ sex + cd4.sqrt",
        calibrate=False,
    )
    close(ipwtm("level", family, type="all", data=long, **CALL).ipw_weights, ours.weights)


def test_results_align_with_the_input(long):
    long = long.set_axis([f"row {i % 50}" for i in range(len(long))])
    result = ipwtm("started", "binomial", type="first", data=long, **CALL)
    first = long["day"].where(long["started"] == 1).groupby(long["id"].to_numpy()).transform("min")
    modelled = ~(long["day"] > first).to_numpy()
    assert result.selvar.index.equals(long.index)
    close(result["selvar"], modelled)
    theirs = smf.logit("started ~ sex + Q('cd4.sqrt')", long[modelled].reset_index()).fit(disp=0)
    close([result["den.mod"].params, result.den_mod.bse], [theirs.params, theirs.bse])
    assert result.weights_trunc is None


def test_the_models_of_a_dose_and_of_a_survival_exposure(long):
    model = ipwpoint("dose", "gaussian", numerator="~ 1", denominator="~ sex", data=long).den_mod
    theirs = smf.ols("dose ~ sex", long).fit()
    close([model.params, model.bse], [theirs.params, theirs.bse])
    model = ipwtm("lost", "survival", type="cens", tstart="tstart", data=long, **CALL).num_mod
    # statsmodels counts a row as at risk at its entry time, and takes no negative times.
    times = {"status": long["lost"].to_numpy(), "entry": long["tstart"].to_numpy() + 100.5}
    theirs = smf.phreg("I(day + 100) ~ sex", long, ties="efron", **times).fit()
    close([model.params, model.bse], [theirs.params, theirs.bse], 1e-5)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"family": "poisson"}, "'survival'"),
        ({"link": "identity"}, "'cauchit'"),
        ({"type": None}, "'all', 'first', 'cens'"),
        ({"corstr": "toeplitz"}, "'exchangeable'"),
        ({"family": "survival"}, "'first', 'cens'"),
        ({"family": "survival", "type": "first"}, "tstart"),
        ({"family": "gaussian", "numerator": None}, "needs a numerator"),
        ({"exposure": "level"}, "not two"),
        ({"exposure": "onn"}, "Did you mean 'on'"),
        ({"trunc": 5}, "0 to 0.5"),
    ],
)
def test_bad_arguments_list_the_choices(long, change, words):
    with pytest.raises(CalmsmError, match=words):
        ipwtm(
            **{**CALL, "exposure": "on", "family": "binomial", "type": "all", **change}, data=long
        )


def test_missing_values_are_refused(long):
    long.loc[0, "cd4.sqrt"] = np.nan
    with pytest.raises(DataError, match=r"'cd4.sqrt' is missing.*id 47"):
        ipwtm("on", "binomial", type="all", data=long, **CALL)


def test_ipwplot(long):
    ax = ipwplot(long["w"], long["day"], binwidth=100, main="Weights")
    assert [label.get_text() for label in ax.get_xticklabels()] == ["0", "100", "200"]
    points, density = ipwplot(long["w"], logscale=False).lines[0].get_data()
    close(np.average(points, weights=density), long["w"].mean(), 0.01)


def test_ipwplot_takes_rs_graphical_parameters(long):
    ax = ipwplot(long["w"], logscale=False, xlim=(0, 8), ylim=[0, 2], col="red", lwd=3, lty=2)
    curve = ax.lines[0]
    assert (ax.get_xlim(), ax.get_ylim()) == ((0, 8), (0, 2))
    assert (curve.get_color(), curve.get_linewidth(), curve.get_linestyle()) == ("red", 3, "--")
    ax = ipwplot(long["w"], long["day"], 100, col="red", outline=False)
    assert ax.get_xticks().tolist() == [1, 2, 3]
    box = ax.patches[0]
    assert box.get_facecolor() == (1, 0, 0, 1)
    quartiles = np.log(long["w"][long["day"] < 50]).quantile([0.25, 0.75])
    close(np.unique(box.get_path().vertices[:5, 1]), quartiles)


def test_one_far_weight_does_not_flatten_the_density():
    weights = np.append(np.random.default_rng(1).lognormal(size=200), 1e6)
    points, density = ipwplot(weights, logscale=False).lines[0].get_data()
    bandwidth = 0.9 * iqr(weights) / 1.34 * 201**-0.2
    close(density, norm.pdf(points[:, None], weights, bandwidth).mean(axis=1), atol=1e-3)
    close(trapezoid(density[points < 100], points[points < 100]), 200 / 201, 1e-3)


@pytest.mark.parametrize(
    ("option", "words"),
    [({"xlim": 8}, "two different"), ({"cex": 2}, "does not take 'cex'"), ({"col": "x"}, "colour")],
)
def test_ipwplot_refuses_what_it_cannot_draw(long, option, words):
    with pytest.raises(CalmsmError, match=words):
        ipwplot(long["w"], **option)


def test_ipwplot_refuses_a_box_for_every_row():
    with pytest.raises(CalmsmError, match=r"3,000 boxes.*binwidth"):
        ipwplot(np.ones(3000), np.arange(3000), binwidth=0.01)


@pytest.mark.parametrize(("exposure", "kind"), [("started", "first"), ("lost", "cens")])
def test_a_flag_that_is_the_wrong_way_round_is_refused(long, exposure, kind):
    long[exposure] = long[exposure].map({0: "Unchanged", 1: "Changed"})
    with pytest.raises(DataError, match="only ever changes to that level"):
        ipwtm(exposure, "binomial", type=kind, data=long, **CALL)


def test_separation(long):
    long["only"] = (long["on"] == 1) & (long["id"] < 10)
    with pytest.warns(CalmsmWarning, match="Separation in the denominator model: 'only'"):
        ipwpoint("on", "binomial", denominator="~ only", data=long)
    with pytest.raises(ConvergenceError, match="'twin'"):
        ipwpoint("on", "binomial", denominator="~ twin", data=long.assign(twin=long["on"]))


@pytest.mark.parametrize("family", ["binomial", "survival"])
def test_a_site_where_the_flag_is_never_raised(family):
    random = np.random.default_rng(2)
    rows = pd.DataFrame({"id": np.repeat(np.arange(100), 4), "stop": np.tile([1, 2, 3, 4], 100)})
    rows = rows.assign(start=rows["stop"] - 1, x=random.normal(size=400), small=rows["id"] < 3)
    rows["flag"] = 1 * ((random.random(400) < 0.15) & ~rows["small"])
    started = rows.assign(flag=rows.groupby("id")["flag"].cummax())
    rows = rows[rows.groupby("id")["flag"].cumsum() == rows["flag"]]
    keys = {"id": "id", "tstart": "start", "timevar": "stop"}

    def weights(data, terms, type):
        return ipwtm("flag", family, None, None, terms, **keys, type=type, data=data).ipw_weights

    rest = rows[~rows["small"]]
    close(weights(rows, "~ x + small", "cens"), [1] * 12 + [*weights(rest, "~ x", "cens")])
    with pytest.warns(CalmsmWarning, match=r"3 patients \(id 0, 1, 2\).* positivity fails"):
        found = weights(started, "~ x + small", "first")
    close(found[12:], weights(started[12:], "~ x", "first"))
    with pytest.raises(ConvergenceError, match="Separation"):
        weights(rows.assign(copy=rows["flag"] * 2), "~ copy", "cens")
