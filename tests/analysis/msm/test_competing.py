"""Competing events in an MSM."""

import numpy as np
import pytest
from cohorts import HIV, close, read, resample
from scipy.special import expit

import calmsm
from calmsm import fit_msm, fit_weights

ART = {"always": {"art": 1}, "never": {"art": 0}}
KEYS = {"id": "id", "time": "visit"}


@pytest.fixture(scope="module")
def cohort():
    data = calmsm.datasets.simulate_hiv(400, visits=5, seed=3)
    return data.assign(
        aids=data["death"] * (data["id"] % 2), other=data["death"] * (1 - data["id"] % 2)
    )


@pytest.fixture(scope="module")
def weights(cohort):
    return fit_weights(cohort, **HIV)


def test_cox_models_agree_with_rs_multistate_curves():
    """R 4.2: survfit(coxph(Surv(time + id / 1000, factor(status)) ~ a, weights = w), stype = 2)."""
    formula, arms = "Surv(time + id / 1000, status == 1) ~ a", {0: {"a": 0}, 1: {"a": 1}}
    fit = fit_msm(formula, "w", data=read("survival/people.csv"), competing="status == 2")
    close([*fit.params, *fit.competing.params], [-0.4665155151, -0.0541214343])
    close([*fit.bse, *fit.competing.bse], [0.1979839787, 0.2277303302])
    expected = {
        (fit, "survival"): [0.70750968, 0.51776878, 0.25859899, 0.76728655, 0.60606465, 0.36711354],
        (fit, None): [0.16536275, 0.278557, 0.45694968, 0.10780131, 0.18767187, 0.3306533],
        (fit.competing, None): [0.1271276, 0.2036742, 0.2844513, 0.1249121, 0.2062635, 0.3022332],
    }
    for (model, quantity), values in expected.items():
        close(model.predict_regimes(arms, times=[5, 10, 20], quantity=quantity)["estimate"], values)


def test_pooled_hazards_give_each_patients_cumulative_incidence(cohort, weights):
    fit = fit_msm("aids ~ art + age", weights, family="binomial", competing="other")
    alone = fit_msm("other ~ art + age", weights, family="binomial")
    close([fit.competing.params, fit.competing.bse], [alone.params, alone.bse])
    age = cohort.groupby("id")["age"].first().to_numpy()[:, None]
    own, other = (expit(b.iloc[0] + b["art"] + b["age"] * age) for b in (fit.params, alone.params))
    table = fit.predict_regimes({"always": {"art": 1}})
    close(table["estimate"], np.cumsum(own * (1 - own - other) ** np.arange(5), 1).mean(0))
    assert table.attrs["description"] == "Cumulative incidence of aids, with other competing"
    close(fit.summary().tables["Competing event: other"]["estimate"], alone.params)
    close(fit.compare().tail(3)["estimate"], fit.params)


def test_the_sandwich_is_joint(cohort):
    data = cohort.assign(clinic=cohort["id"] % 3)

    def table(step):
        model = {"family": "binomial", "cov_type": "robust", "competing": "other"}
        fit = fit_msm("aids ~ art + cluster(clinic)", 1 + step, data=data, **KEYS, **model)
        return fit.predict_regimes(ART)

    steps = [1e-4 * (data["clinic"] == clinic) for clinic in range(3)]
    slopes = [(table(step)["estimate"] - table(-step)["estimate"]) / 2e-4 for step in steps]
    close(table(0 * steps[0])["se"], np.linalg.norm(slopes, axis=0), 1e-4)


def test_a_replicate_refits_both_models(cohort, weights):
    formula = "Surv(start, stop, aids) ~ art + age"
    boot = fit_msm(formula, weights, competing="other").bootstrap(3, seed=1, progress=False)
    refits = [
        fit_msm(formula, fit_weights(resample(cohort, counts), **HIV), competing="other")
        for counts in boot._fitted.resampled.counts(slice(None))
    ]
    close(boot.competing.replicates, [refit.competing.params for refit in refits], 1e-5)
    curves = [refit.competing.predict_regimes(ART)["estimate"] for refit in refits]
    close(boot.competing.predict_regimes(ART)["se"], np.std(curves, axis=0, ddof=1), 1e-5)


@pytest.mark.parametrize(
    ("formula", "family", "competing", "words"),
    [
        ("aids ~ art", "binomial", "death", "both 1"),
        ("aids ~ art", "binomial", "sex", "must end follow-up"),
        ("aids == 0 ~ art", "binomial", "other", "must end follow-up"),
        ("aids ~ art", "binomial", "others", "Did you mean 'other'"),
        ("aids ~ art", "binomial", ["other"], "must be a column"),
        ("cd4 ~ art", None, "other", "model of an event"),
    ],
)
def test_bad_pairs(weights, formula, family, competing, words):
    with pytest.raises(calmsm.CalmsmError, match=words):
        fit_msm(formula, weights, family=family, competing=competing)


def test_a_missing_competing_event_leaves_both_models(cohort):
    data = cohort.assign(other=cohort["other"].mask(cohort["id"] < 20))
    model = {"family": "binomial", "competing": "other", **KEYS}
    fit = fit_msm("aids ~ art", data=data, missing="drop", **model)
    close(fit.params, fit_msm("aids ~ art", data=data.dropna(), **model).params)


def test_a_competing_event_is_not_dropout_too(cohort):
    weights = fit_weights(cohort, **HIV)
    with pytest.warns(calmsm.CompetingEventWarning, match="'dropout' as dropout"):
        fit_msm("death ~ art", weights, family="binomial", competing="dropout")


def test_a_cause_specific_curve_steps_at_its_own_events(people):
    fit = fit_msm("Surv(time + id / 1000, status == 1) ~ a", data=people, competing="status == 2")
    own = people.query("status == 1").eval("time + id / 1000")
    close(fit.predict_regimes({"no": {"a": 0}})["time"], np.unique(own))
