"""Layouts in which a patient has several rows: visits, clones and stacked imputations."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import calmsm
from calmsm import ClusteringWarning, CodingWarning, DataError, fit_curves, fit_msm
from calmsm.ipw import ipwpoint
from checks.simulated import cohort, first_visit

WITHOUT_ID = {
    "fit_weights": lambda data: calmsm.fit_weights(data, denominator="a ~ x"),
    "ipwpoint": lambda data: ipwpoint("a", "binomial", "logit", "~ 1", "~ x", data),
    "fit_msm": lambda data: fit_msm("y ~ a", data=data),
    "fit_curves": lambda data: fit_curves("Surv(stop, death) ~ a", data=data),
    "balance_table": lambda data: calmsm.balance_table("a ~ x", "w", data=data),
}
every_function = pytest.mark.parametrize("run", WITHOUT_ID.values(), ids=WITHOUT_ID)


@pytest.mark.parametrize("function", ["fit_weights", "fit_msm", "fit_curves"])
@pytest.mark.parametrize("name", ["USUBJID", "RANDID", "person_id", "eid", "lopnr", "who"])
def test_long_rows_under_any_name(function, name):
    data = cohort().rename(columns={"id": name}).sample(frac=1, random_state=1)
    with pytest.warns(ClusteringWarning, match=f"column '{name}' repeats.*id='{name}'"):
        WITHOUT_ID[function](data)


def test_the_advised_id_gives_errors_by_patient():
    data = cohort().rename(columns={"id": "USUBJID"})
    design = sm.add_constant(data["a"])
    errors = {"groups": data["USUBJID"], "use_correction": False}
    expected = sm.OLS(data["y"], design).fit(cov_type="cluster", cov_kwds=errors)
    assert_allclose(fit_msm("y ~ a", data=data, id="USUBJID", cov_type="robust").bse, expected.bse)


def test_ipwpoint_on_long_rows_gives_the_factors_of_ipwtm():
    data = cohort()
    factors = WITHOUT_ID["ipwpoint"](data).ipw_weights
    call = {"numerator": "~ 1", "denominator": "~ x", "id": "id", "timevar": "visit", "type": "all"}
    whole = calmsm.ipw.ipwtm("a", "binomial", data=data, **call).ipw_weights
    assert_allclose(factors.groupby(data["id"]).cumprod(), whole)


def test_a_balance_table_of_long_rows_needs_no_id():
    data = cohort()
    pooled = calmsm.balance_table("a ~ x", data=data)
    assert_allclose(pooled.loc[0, ["mean[0]", "mean[1]"]].to_list(), data.groupby("a")["x"].mean())


LOOK_ALIKES = {
    "numbers within sites": lambda d: d.assign(site=d["id"] // 30, id=d["id"] % 30),
    "CDISC": lambda d: d.assign(USUBJID=d["id"].astype(str), SUBJID=d["id"] % 30),
    "matched pairs": lambda d: d.assign(pair_id=d["id"] // 2),
    "a flag": lambda d: d.assign(patient=d["sex"], imputed=d["a"], mi=d["id"] % 2),
    "a scored diagnosis": lambda d: d.assign(
        icd=d["id"] // 4, score=np.sin(d["id"] // 4 * 9.0)
    ).drop(columns="id"),
    "one imputation": lambda d: d.assign(**{".imp": 3, ".id": d["id"]}),
}


@every_function
@pytest.mark.parametrize("change", LOOK_ALIKES.values(), ids=LOOK_ALIKES)
def test_a_row_per_patient_is_quiet(run, change, recwarn):
    run(change(first_visit()))
    assert not recwarn.list


def test_late_entry_is_no_sign_of_long_rows():
    data = first_visit().drop(columns="id").eval("entered = 50 + x").eval("left = entered + 9 * w")
    model = sm.PHReg(data["left"], data[["a"]], status=data["death"], entry=data["entered"])
    fit = fit_msm("Surv(entered, left, death) ~ a", data=data)
    assert_allclose(fit.params, model.fit().params, 1e-5)


@pytest.mark.parametrize("function", [fit_msm, fit_curves])
@pytest.mark.parametrize("fraction", [None, 1])
def test_intervals_that_continue_one_another(function, fraction):
    data = cohort()[["start", "stop", "death", "a"]]
    data = data if fraction is None else data.sample(frac=fraction, random_state=1)
    with pytest.warns(ClusteringWarning, match="start where another stops"):
        function("Surv(start, stop, death) ~ a", data=data)


def imputations(name, base=first_visit):
    """Three copies, in which a fifth of `x` is drawn anew."""
    random = np.random.default_rng(1)
    data = base()
    drawn = [data["x"].mask(data["id"] % 5 == 0, random.normal(size=len(data))) for _ in range(3)]
    return pd.concat(
        [data.assign(x=x, **{name: m}) for m, x in enumerate(drawn, 1)], ignore_index=True
    )


@every_function
@pytest.mark.parametrize("name", [".imp", "_mi_m", "_Imputation_", "Imputation_", "imp", "copy"])
def test_stacked_imputations(run, name):
    with pytest.warns(ClusteringWarning, match=f"'{name}' seems to number 3 copies") as caught:
        run(imputations(name))
    assert len(caught) == 1


def test_the_advice_for_a_stack_gives_rubins_rules():
    data = imputations(".imp")
    fits = [fit_msm("y ~ x", data=copy) for _, copy in data.groupby(".imp")]
    within = np.mean([fit.bse["x"] ** 2 for fit in fits])
    between = np.var([fit.params["x"] for fit in fits], ddof=1)
    assert_allclose(calmsm.pool(fits).bse["x"] ** 2, within + 4 / 3 * between)


def test_refusals_that_a_stack_explains():
    with pytest.raises(DataError, match=r"repeats a patient.*calmsm\.pool"):
        calmsm.fit_weights(imputations(".imp"), id="id", denominator="a ~ x")
    with pytest.raises(DataError, match=r"repeats a visit.*calmsm\.pool"):
        fit_msm("y ~ a", data=imputations(".imp", cohort), id="id", time="visit")


@pytest.fixture
def clones():
    """Each patient is followed from time 0 in both arms, and `status` 2 competes."""
    random = np.random.default_rng(1)
    data = pd.DataFrame({"id": np.arange(300) // 2, "arm": np.arange(300) % 2, "t0": 0.0})
    data["t"] = random.exponential(size=150)[data["id"]] * random.uniform(0.5, 1.5, 300)
    data["status"] = random.choice(3, 300, p=[0.1, 0.8, 0.1])
    data["y"] = (data["status"] == 1) * 1
    return data


@pytest.mark.parametrize("left_side", ["Surv(t, y)", "Surv(t0, t, y)"])
def test_a_cox_model_of_clones_takes_the_patient_as_id(clones, left_side):
    model = sm.PHReg(clones["t"], clones[["arm"]], status=clones["y"])
    shuffled = clones.sample(frac=1, random_state=1)
    fit = fit_msm(f"{left_side} ~ arm", data=shuffled, id="id")
    assert_allclose(fit.params, model.fit().params, 1e-6)
    clustered = fit_msm("Surv(t, y) ~ arm + cluster(id)", data=clones)
    assert_allclose(fit.bse, clustered.bse)
    regimes = {"on": {"arm": 1}, "off": {"arm": 0}}
    risks = [each.predict_regimes(regimes)["estimate"] for each in (fit, clustered)]
    assert_allclose(*risks)


def test_each_clone_may_have_a_competing_event(clones):
    fit = fit_msm("Surv(t0, t, y) ~ arm", data=clones, id="id", competing="status == 2")
    model = sm.PHReg(clones["t"], clones[["arm"]], status=(clones["status"] == 2) * 1)
    assert_allclose(fit.competing.params, model.fit().params, 1e-6)


def test_rows_that_overlap_within_an_arm_are_no_clones(clones):
    twice = pd.concat([clones, clones.head(6)], ignore_index=True)
    with pytest.raises(DataError, match=r"overlap.*add cluster\(id\)"):
        fit_msm("Surv(t0, t, y) ~ arm", data=twice, id="id")
    fit = fit_msm("Surv(t0, t, y) ~ arm + cluster(id)", data=twice)
    model = sm.PHReg(twice["t"], twice[["arm"]], status=twice["y"], ties="efron")
    assert_allclose(fit.params, model.fit().params, 1e-6)


def test_the_periods_before_and_after_treatment_are_no_clones():
    data = cohort()
    periods = data.groupby(["id", "started"], as_index=False).agg({"stop": "max", "death": "max"})
    with pytest.raises(DataError, match=r"overlap.*use Surv\(start, stop, event\)"):
        fit_msm("Surv(stop, death) ~ started", data=periods, id="id")
    with pytest.warns(CodingWarning, match=r"overlap.*use Surv\((start|visit), stop, death\)"):
        fit_msm("Surv(stop, death) ~ started + cluster(id)", data=data)
