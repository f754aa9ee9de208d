"""The ipw layer beyond R's reference weights."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from cohorts import close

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
