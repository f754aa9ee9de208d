"""Agreement with R, with an independent implementation, and with published analyses."""

import causaldata
import numpy as np
import pytest
from cohorts import JOINT, cases, close, read

import calmsm
from calmsm.ipw import ipwtm, tstartfun


@cases("calibration", "name")
@pytest.mark.parametrize("shuffled", [False, True])
def test_calibration(case, shuffled):
    data, expected = read(f"calibration/{case['data']}"), read(f"calibration/{case['weights']}")
    if shuffled:
        data = data.sample(frac=1, random_state=1)
    weights = calmsm.fit_weights(data, **case["fit_weights"])
    assert weights.weights.index.equals(data.index)
    close(weights.initial, expected["initial"][data.index])
    close(weights.weights, expected["calibrated"][data.index])
    close(calmsm.fit_msm(weights=weights, **case["fit_msm"]).params, case["params"])


def test_infeasible_names_the_conflict_and_the_ways_out():
    with pytest.raises(calmsm.CalibrationError) as caught:
        calmsm.fit_weights(read("calibration/infeasible.csv"), **JOINT)
    for words in ("censoring: ", "fewer terms", "penalty", "calibrate=False"):
        assert words in str(caught.value)


@cases("outcome", "formula")
def test_outcome_models(case, long):
    options = {key: case[key] for key in ("family", "link") if key in case}
    for cov_type in {"robust", "cr3"} & set(case):
        fit = calmsm.fit_msm(case["formula"], "w", data=long, id="id", cov_type=cov_type, **options)
        close(fit.params, case["params"])
        close(fit.bse, case[cov_type])


@cases("ipw", "name")
@pytest.mark.filterwarnings("ignore:The weights are dominated")
@pytest.mark.filterwarnings("ignore:With type='first', 'level' should leave")
def test_ipw(case, long):
    expected = read("ipw/weights.csv")
    result = getattr(calmsm.ipw, case["fun"])(data=long, **case["args"])
    close(result.ipw_weights, expected[case["name"]], 1e-5)
    if "trunc" in case["args"]:
        close(result["weights.trunc"], expected[case["name"] + "_trunc"], 1e-5)
    assert "Coefficients" in str(result.den_mod.summary())


def test_tstartfun(long):
    close(tstartfun("id", "day", long), read("ipw/weights.csv")["tstartfun"])


@cases("formulas", "formula")
def test_formulas(case):
    data = read("formulas/data.csv")
    design = calmsm.design_matrix(case["formula"], data)
    assert design.shape[1] == len(case["r_columns"])
    assert np.linalg.matrix_rank(design) == case["rank"]
    fit = calmsm.fit_msm("y " + case["formula"], data=data, cov_type="robust")
    close(((data["y"] - fit.predict()) ** 2).sum(), case["rss"], 1e-7)
    close(fit.params, [value for value in case["params"] if value is not None], 1e-7)


def test_haartdat_cox_model():
    data = read("haartdat.csv")
    shared = {"family": "survival", "id": "patient", "tstart": "tstart", "timevar": "fuptime"}
    shared.update(numerator="~ sex + age", denominator="~ cd4.sqrt + sex + age", data=data)
    treatment = ipwtm("haartind", type="first", **shared).ipw_weights
    weights = treatment * ipwtm("dropout", type="cens", **shared).ipw_weights
    formula = "Surv(tstart, fuptime, event) ~ haartind + cluster(patient)"
    fit = calmsm.fit_msm(formula, weights, data=data)
    close([fit.params["haartind"], fit.bse["haartind"]], [-0.93633298, 0.45269239])


def test_what_if_chapter_12():
    terms = (
        "sex + race + age + I(age^2) + as.factor(education) + smokeintensity + I(smokeintensity^2)"
        " + smokeyrs + I(smokeyrs^2) + as.factor(exercise) + as.factor(active) + wt71 + I(wt71^2)"
    )
    data, options = causaldata.nhefs.load_pandas().data, {"calibrate": False}
    options["denominator"] = f"qsmk ~ {terms}"
    complete = calmsm.fit_weights(data.dropna(subset="wt82_71"), **options)
    censoring = {"censoring": f"is.na(wt82_71) ~ qsmk + {terms}", "censoring_numerator": "~ qsmk"}
    everyone = calmsm.fit_weights(data, **options, **censoring)
    fits = [calmsm.fit_msm("wt82_71 ~ qsmk", weights) for weights in (complete, everyone)]
    assert [round(fit.params.iloc[1], 2) for fit in fits] == [3.44, 3.50]
