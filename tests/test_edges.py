"""Numbers at the edges of ordinary use, and the inputs on either side of a warning or an error."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from cohorts import DEATH, close, read, resample
from scipy import stats
from scipy.special import log_softmax
from trials import cohort, emulate

import calmsm
from calmsm import CalmsmError, DataError, fit_curves, fit_msm, fit_weights
from calmsm.models import regression
from calmsm.models.columns import orthonormal_basis, spanned_by_groups
from calmsm.models.multinomial import Multinomial

ARMS = {"no": {"a": 0}, "yes": {"a": 1}}
VALUES = ["estimate", "se", "lower", "upper"]


@pytest.fixture
def people():
    return read("survival/people.csv")


@pytest.mark.parametrize("alpha", [0, 1, 1.5, 95, -0.05])
def test_alpha_lies_between_0_and_1(point, alpha):
    with pytest.raises(CalmsmError, match="between 0 and 1"):
        fit_msm("y ~ a", data=point).conf_int(alpha)


@pytest.mark.parametrize("value", [0, 1])
def test_an_outcome_that_never_varies(point, value):
    with pytest.raises(DataError, match=f"never varies: it is {value} on all"):
        fit_msm("y ~ a", data=point.assign(y=value))


def test_a_cox_model_needs_an_event(people):
    with pytest.raises(DataError, match="never varies: it is 0 on all"):
        fit_msm("Surv(time, status > 5) ~ a", data=people)


def test_curves_drop_rows_that_lack_either_a_time_or_an_event(people):
    people = people.astype({"time": float, "status": float})
    people.loc[:9, "time"], people.loc[10:19, "status"] = np.nan, np.nan
    found, expected = (
        fit_curves("Surv(time, status > 0) ~ a", "w", data=data, missing="drop").table([5, 10])
        for data in (people, people.loc[20:])
    )
    pd.testing.assert_frame_equal(found, expected)


def test_the_origin_of_an_offset_does_not_move_a_cox_curve(people):
    found, expected = (
        fit_msm(f"Surv(time, status > 0) ~ a + offset({offset})", "w", data=people).predict_regimes(
            ARMS, times=[5, 10]
        )[VALUES]
        for offset in ("x / 2 + 3", "x / 2 - mean(x / 2)")
    )
    close(found, expected)


def test_every_row_counts_when_a_column_is_aliased(point):
    point["twin"] = 2 * point["x"]
    point["first"] = point["x"] + (point.index == 0)
    design = calmsm.design_matrix("~ x + twin + first", point).to_numpy().T
    basis = orthonormal_basis(design.copy())
    assert basis.kept.tolist() == [0, 1, 3]
    close(basis.values @ basis.values.T / len(point), np.eye(3), atol=1e-9)


def test_multinomial_chances_do_not_overflow():
    etas = np.array([[0, 0, 0], [800, -800, 900], [-800, 800, 901.0]])
    found = Multinomial(3).evaluate(np.arange(3.0), list(etas[1:, None])).log_density
    close(found[0], np.diag(log_softmax(etas, axis=0)))


def test_a_constant_term_is_balanced_in_any_unit(long):
    table = calmsm.balance_table("on ~ same", "w", data=long.assign(same=1e9 / 7))
    assert table[["unweighted", "weighted"]].to_numpy().tolist() == [[0, 0]]
    tiny, usual = (calmsm.balance_table(f"on ~ I(dose * {u})", "w", data=long) for u in (1e-15, 1))
    close(tiny["weighted"], usual["weighted"])


@pytest.mark.filterwarnings("ignore::calmsm.AdjustmentWarning")
def test_resampled_sensitivity_of_a_risk_difference_equals_refits(point):
    data = point.assign(z=point.index % 3)
    chance = 0.15 + 0.1 * data["a"] + 0.25 * data["z"]
    data["high"] = np.random.default_rng(1).binomial(1, chance)

    def fitted(rows):
        weights = fit_weights(rows, denominator="a ~ x")
        return fit_msm("high ~ a + z", weights, family="binomial", link="identity")

    boot = fitted(data).bootstrap(3, seed=1, progress=False)
    counts = boot._resampled.counts(slice(None))
    refits = [fitted(resample(data, each)).sensitivity(0.3)["estimate"] for each in counts]
    close(boot.sensitivity(0.3)["se"], np.std(refits, axis=0, ddof=1), 1e-4)


def test_a_common_event_that_ends_follow_up_is_not_doubted(people):
    fit = fit_msm("Surv(0 * time, time, status > 0) ~ a", data=people, id="id")
    assert (people["status"] > 0).mean() > 0.5
    close(fit.params, fit_msm("Surv(time, status > 0) ~ a", data=people).params)


def test_a_stratum_that_has_ended_draws_one_warning(people):
    fit = fit_msm("Surv(time, status > 0) ~ strata(a)", data=people.query("a == 0 or time < 9"))
    with pytest.warns(calmsm.ExtrapolationWarning) as caught:
        fit.predict_regimes(ARMS, times=15)
    assert ["Those rows are NaN" in str(each.message) for each in caught] == [True]


def test_supplied_weights_still_hear_of_poor_positivity(point):
    point["z"] = 3.5 * point["a"] + np.random.default_rng(1).normal(size=len(point))
    with pytest.warns(calmsm.PositivityWarning, match="within 0.001 of 0 or 1"):
        fit_weights(point, denominator="a ~ z", treatment_balance="~ x", initial=1 + 0 * point["x"])


def test_rare_staying_is_announced_from_one_row_in_two_hundred():
    def weigh(patients):
        """One of the 102 frail patients stays, and half of the others."""
        place = np.arange(patients)
        frail = place < 102
        data = {"frail": frail, "lost": np.where(frail, place > 0, place % 2)}
        return fit_weights(data, censoring="lost ~ frail", calibrate=False)

    with pytest.warns(calmsm.PositivityWarning, match="staying below 0.01 on 102 rows"):
        weigh(20_000)
    weights = weigh(21_000).weights
    close(weights.max() / weights.median(), 51, 1e-4)


def test_a_trial_takes_a_numbered_column_as_eligible():
    data = cohort(patients=150)
    data[7] = data["v"] > 0
    found, expected = (emulate(data=data, eligible=each, followup=2) for each in (7, "v > 0"))
    close(found.weights, expected.weights)
    with pytest.raises(CalmsmError, match="eligible must be the name of a column"):
        emulate(data=data, eligible=8)


def test_a_trial_names_only_the_patient_who_is_off_the_schedule():
    data = cohort(patients=60)
    data["visit"] = 30 * data["visit"] + data["id"] - 20 * data.eval("id == 1 and visit > 0")
    with pytest.raises(DataError, match=r"before 1 row of 1 patient \(id 1\)"):
        emulate(data=data)


def test_a_trial_without_a_solution_names_only_the_term_at_fault():
    with pytest.raises(calmsm.CalibrationError, match=r"at risk, in 'I\(id == 2\)'\. "):
        emulate(data=cohort(), penalty=0, treatment_balance="~ x + v + I(id == 2)", followup=1)


def test_three_labels_are_not_one_event(people):
    people["end"] = people["status"].map({0: "alive", 1: "relapse", 2: "died"})
    with pytest.raises(DataError, match=r"'alive', 'died', 'relapse'\. Pick one"):
        fit_msm("Surv(time, end) ~ a", data=people)


def test_weights_that_are_all_missing(long):
    with pytest.raises(DataError, match=f"missing on {len(long):,} rows"):
        fit_msm("y ~ on", "w", data=long.assign(w=np.nan), id="id", time="day")


def test_stacked_sensitivity_holds_a_learners_mean_fixed(point):
    """With the weights and the mean both held, stacking adds nothing to the robust errors."""
    learner = pytest.importorskip("sklearn.naive_bayes").GaussianNB()
    weights = fit_weights(point, denominator="a ~ x", learner=learner, seed=1, calibrate=False)
    stacked, robust = (
        fit_msm("y ~ a", weights, cov_type=kind).sensitivity(5) for kind in ("stacked", "robust")
    )
    close(stacked[VALUES], robust[VALUES])


def test_a_trial_ignores_dropout_after_its_last_followup():
    data = cohort(patients=300)
    trial = emulate(data=data, followup=2)
    assert trial.balance(True, process="censoring")["time"].unique().tolist() == [0]
    ends = trial.data.query("followup == 0").groupby("strategy", observed=True)["dropout"].sum()
    assert trial.summary().tables["Clones"]["dropped out"].tolist() == ends.tolist()


def test_initial_weights_that_are_small_already_are_no_collapse(point):
    initial = np.where(point.index % 4 == 0, 1e-3, 1)
    weights = fit_weights(point, denominator="a ~ x", initial=initial, penalty=10)
    assert (weights.weights < 0.01).mean() > 0.2


def test_a_cause_specific_curve_steps_at_its_own_events(people):
    fit = fit_msm("Surv(time + id / 1000, status == 1) ~ a", data=people, competing="status == 2")
    own = people.query("status == 1").eval("time + id / 1000")
    close(fit.predict_regimes({"no": {"a": 0}})["time"], np.unique(own))


def test_the_evalue_of_a_rate_of_a_common_event_is_converted_as_a_hazard_ratio(people):
    fit = fit_msm("status > 0 ~ a + offset(log(time))", data=people, family="poisson")
    rate = np.exp(fit.params["a"])
    risk = (1 - 0.5 ** np.sqrt(rate)) / (1 - 0.5 ** np.sqrt(1 / rate))
    ratio = max(risk, 1 / risk)
    close(fit.evalue().set_index("term").loc["a", "evalue"], ratio + np.sqrt(ratio * (ratio - 1)))


def test_a_trial_gives_no_weights_from_a_model_that_has_not_converged(monkeypatch):
    monkeypatch.setattr(regression, "Settings", partial(regression.Settings, iterations=2))
    with pytest.raises(calmsm.ConvergenceError, match="did not converge"):
        emulate(data=cohort(patients=150), followup=2)


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
@pytest.mark.parametrize(
    ("origin", "noise", "is_spanned"), [(0, 1e-9, True), (0, 1e-5, False), (1e11, 1e-5, True)]
)
def test_visits_span_a_column_that_differs_from_them_by_rounding(unit, origin, noise, is_spanned):
    means, residual = origin + np.arange(5.0), noise * np.tile([-1, 1], 5)
    assert spanned_by_groups(unit * residual, unit * means, np.full(5, 2)) == is_spanned


def test_pooled_jackknife_curves_keep_their_degrees_of_freedom(people):
    """Barnard and Rubin's, with no variance between imputations: 4 * (4 + 1) / (4 + 3)."""
    curves = fit_curves("Surv(time, status > 0) ~ 1", "w", data=people, conf_type="plain")
    curves = curves.jackknife(5, seed=1, progress=False)
    for each, df in ((curves, 4), (calmsm.pool([curves] * 2), 20 / 7)):
        table = each.table(10)
        close((table["upper"] - table["risk"]) / table["se"], stats.t.ppf(0.975, df))


def test_an_event_flag_is_needed_at_the_first_visit(death):
    death["event"] = death["event"].mask(death.index == 1)
    with pytest.raises(DataError, match=r"'event' is missing.*id 1\)"):
        fit_weights(death, **DEATH)


def test_curves_of_a_trial_by_a_later_covariate():
    trial = emulate(data=cohort(patients=150), followup=2)
    with pytest.warns(calmsm.AdjustmentWarning, match="time-varying covariate 'x'"):
        fit_curves("Surv(followup, followup + 1, event) ~ strategy + I(x > 0)", trial)


def test_without_an_intercept_only_the_first_factor_lacks_evalues(people):
    fit = fit_msm("status > 0 ~ 0 + site + factor(a)", data=people, family="binomial")
    assert fit.evalue().dropna(subset="evalue")["term"].tolist() == ["factor(a)[T.1]"]


def test_a_death_on_an_otherwise_empty_row_is_not_lost(death):
    row = death.query("event == 1 and visit > 1").index[0]
    death[["a", "x"]] = death[["a", "x"]].drop(row)
    with pytest.raises(DataError, match=rf"'a' is missing.*id {death['id'][row]}\b"):
        fit_weights(death, **DEATH)


def test_a_model_predicts_nothing_at_a_first_level_that_it_never_fitted(death):
    weights = fit_weights(death, **DEATH | {"denominator": "a ~ factor(visit) + x"})
    model = weights.models["denominator"]
    assert model.predict(death).isna().equals(death["visit"] == 0)
    close(model.predict(death), model.predict())


def test_a_dose_that_changes_at_one_visit_in_fifty_is_not_called_fixed():
    random = np.random.default_rng(1)
    data = pd.DataFrame({"id": np.repeat(range(100), 2), "visit": [1, 2] * 100})
    data["x"], dose = random.normal(size=200), np.repeat(random.normal(size=100), 2)
    call = {"id": "id", "time": "visit", "family": "gaussian", "denominator": "dose ~ x"}
    assert fit_weights(data.assign(dose=dose + data.index.isin([1, 3])), **call).weights.min() > 0
    with pytest.warns(calmsm.AssignmentWarning, match="changes within a patient"):
        fit_weights(data.assign(dose=dose + (data.index == 1)), **call)
