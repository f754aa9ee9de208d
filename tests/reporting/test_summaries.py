"""The figures and statements in the summaries of weights, trials, models and curves."""

import numpy as np
import pytest
from cohorts import DEATH, close, is_last, read
from pages import words
from trials import cohort, emulate

from calmsm import fit_curves, fit_msm, fit_weights


def test_the_summary_names_a_group_that_never_drops_out(death):
    death["stays"] = (death.groupby("id")["dropout"].transform("max") == 0) & (death["id"] < 40)
    summary = words(fit_weights(death, **DEATH | {"censoring": "dropout ~ x + stays"}).summary())
    assert f"of {death.query('stays')['id'].nunique()} patients" in summary
    assert "'stays' singles out" in summary
    assert "Nobody drops out" not in summary


@pytest.mark.parametrize(("event", "is_repeated"), [("died", False), ("count > 2", True)])
def test_a_cox_model_of_repeated_events_says_so(long, event, is_repeated):
    fit = fit_msm(f"Surv(tstart, day, {event}) ~ on", data=long, id="id")
    assert ("rates of all events" in words(fit.summary())) == is_repeated


def test_a_summary_of_curves_shows_round_times_within_follow_up():
    curves = fit_curves("Surv(t, e) ~ 1", data={"t": [1, 30, 35, 38, 43], "e": [1, 1, 1, 1, 0]})
    table = curves.summary().tables["Risk"]
    assert [label.split()[-1] for label in table.index] == ["10", "20", "30", "40"]
    close(table["risk"], [0.2, 0.2, 0.4, 0.8])


@pytest.mark.parametrize(
    ("conf_type", "risks"), [("plain", "symmetric, within 0 and 1"), ("log", "in the log of the")]
)
def test_a_summary_of_curves_says_how_its_limits_were_made(conf_type, risks):
    data = read("survival/people.csv")
    curves = fit_curves("Surv(time, status > 0) ~ a", data=data, conf_type=conf_type)
    of_risks, of_differences = words(curves.summary(5, 0)).split("Limits of differences")
    assert risks in of_risks
    assert "symmetric" in of_differences
    assert "symmetric in" not in of_differences


def test_a_trial_without_events_does_not_claim_to_end_at_one():
    data = cohort(patients=150)
    for event, ends in ((None, "until dropout"), ("event", "until an event, dropout")):
        assert ends in words(emulate(data=data, event=event, followup=2).summary())


def test_one_learner_among_the_models_is_announced(point):
    learner = pytest.importorskip("sklearn.naive_bayes").GaussianNB()
    weights = fit_weights(point, denominator="a ~ x", learner=learner, seed=1)
    assert "holds the learner's chances fixed" in words(weights.summary())
    assert "from a learner" in words(fit_msm("y ~ a", weights).summary())
    assert "Columns: x " in words(weights.models["denominator"].summary())


def test_the_imbalance_left_is_the_largest_in_the_balance_table(death):
    trial = emulate(data=cohort(patients=150), followup=2, penalty=50)
    for weights in (fit_weights(death, **DEATH, penalty=500), trial):
        worst = weights.balance()["calibrated"].abs().max()
        assert f"Imbalance left: at most {worst:.3g} " in words(weights.summary())
    plain = emulate(data=cohort(patients=150), followup=2, calibrate=False)
    assert "Imbalance left" not in words(plain.summary())


def test_a_treatment_that_is_not_coded_0_and_1_has_its_coding_stated(point):
    for data, is_noted in ((point, False), (point.eval("a = a + 1"), True)):
        summary = words(fit_weights(data, denominator="a ~ x").summary())
        assert ("In 'a'," in summary) == ("'2' is 1 and '1' is 0" in summary) == is_noted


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
