"""The figures and statements around the estimates: in summaries, reports and plots."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from cohorts import DEATH, LONG, close, read
from reporting.test_report import no_figures, rows, section, written  # noqa: F401 (a fixture)
from trials import cohort, emulate

from calmsm import fit_curves, fit_msm, fit_weights


def words(summary):
    return " ".join(str(summary).split())


@pytest.mark.usefixtures("no_figures")
def test_a_report_gives_the_spread_of_weights_made_elsewhere(long, tmp_path):
    page = written(fit_msm("y ~ on", "w", data=long, id="id", time="day"), tmp_path)
    for label, w in {"60": long["w"][long["day"] == 60], "all": long["w"]}.items():
        expected = [len(w), w.mean(), w.std(), w.min(), w.max(), w.sum() ** 2 / (w @ w)]
        close(rows(page, "Weights")[label], expected, 5e-3)


@pytest.mark.usefixtures("no_figures")
@pytest.mark.parametrize("is_supplied", [False, True])
def test_the_methods_say_whether_initial_weights_were_supplied(point, tmp_path, is_supplied):
    initial = np.ones(len(point)) if is_supplied else None
    fit = fit_msm("y ~ a", fit_weights(point, denominator="a ~ x", initial=initial))
    methods = section(written(fit, tmp_path), "Methods")
    assert ("were supplied" in methods) == is_supplied
    assert "(y ~ a) was a normal regression with the identity link, on 900 rows" in methods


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


@pytest.mark.parametrize(
    ("event", "note", "survival", "risk"),
    [
        ("status > 0", "counts as censoring", "Survival", "Risk of status > 0"),
        ("factor(status)", "cumulative incidence", "Survival free of any event", "Risk"),
    ],
)
def test_curves_name_their_quantity(event, note, survival, risk):
    curves = fit_curves(f"Surv(time, {event}) ~ 1", data=read("survival/people.csv"))
    assert note in words(curves.summary())
    assert curves.plot(quantity="survival", at_risk=None).get_ylabel() == survival
    assert curves.plot(at_risk=None).get_ylabel() == risk


def test_a_numbered_cause_is_not_taken_for_a_risk():
    curves = fit_curves("Surv(time, factor(status)) ~ 1", data=read("survival/people.csv"))
    assert curves.plot(event=2, at_risk=None).get_ylabel() == "Risk of event 2"


def test_a_summary_of_curves_shows_round_times_within_follow_up():
    curves = fit_curves("Surv(t, e) ~ 1", data={"t": [1, 30, 35, 38, 43], "e": [1, 1, 1, 1, 0]})
    table = curves.summary().tables["Risk"]
    assert [label.split()[-1] for label in table.index] == ["10", "20", "30", "40"]
    close(table["risk"], [0.2, 0.2, 0.4, 0.8])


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


def test_means_at_one_time_are_drawn_with_their_intervals(point):
    fit, regimes = fit_msm("y ~ a", data=point), {"on": {"a": 1}, "off": {"a": 0}}
    ax, table = fit.plot_regimes(regimes), fit.predict_regimes(regimes)
    bars = np.array([bar.get_segments()[0] for bar in ax.collections])
    close(bars[..., 1], table[["lower", "upper"]])
    close(bars[:, 0, 0], ax.get_xticks())
    assert [label.get_text() for label in ax.get_xticklabels()] == ["on", "off"]


def test_risks_start_at_the_visit_before_the_first_that_is_fitted(death):
    data = death.assign(day=10 * death["visit"] ** 2 + 5)
    fit = fit_msm(
        "event ~ a", (data["visit"] > 0) * 1.0, data=data, id="id", time="day", family="binomial"
    )
    ax = fit.plot_regimes({"on": {"a": 1}}, at_risk=False)
    close(ax.lines[2].get_xdata(), np.unique(data["day"]))


def test_without_a_baseline_risks_start_one_step_before_the_first_visit(death):
    data = death.query("visit > 0").eval("year = 2000 + 2 * visit")
    fit = fit_msm("event ~ a", data=data, id="id", time="year", family="binomial")
    ax = fit.plot_regimes({"on": {"a": 1}}, at_risk=False)
    close(ax.lines[2].get_xdata(), [2000, *np.unique(data["year"])])


def test_weights_of_a_single_visit_keep_its_label(death):
    weights = fit_weights(death.query("visit < 2"), **LONG, denominator="a ~ lag(x)")
    assert [label.get_text() for label in weights.plot().get_xticklabels()] == ["1"]


def test_panels_stay_inside_axes_that_were_placed_by_hand():
    ax = plt.figure().add_axes((0.1, 0.2, 0.5, 0.6))
    emulate(data=cohort(patients=150), followup=1).plot(ax=ax)
    upper, lower = (each.get_position() for each in ax.child_axes)
    assert 0.2 - 1e-9 < lower.y0 < lower.y1 < upper.y0 < upper.y1 < 0.8


def test_balance_is_given_for_a_rare_treatment_and_a_common_one():
    x = np.random.default_rng(1).normal(size=60)
    for a in (np.arange(60) < 1, np.arange(60) >= 1):
        weights = fit_weights(pd.DataFrame({"a": a, "x": x}), denominator="a ~ x", calibrate=False)
        close(weights.balance()["unweighted"], (x[a].mean() - x[~a].mean()) / x.std(ddof=1))


def test_a_treatment_that_is_not_coded_0_and_1_has_its_coding_stated(point):
    for data, is_noted in ((point, False), (point.eval("a = a + 1"), True)):
        summary = words(fit_weights(data, denominator="a ~ x").summary())
        assert ("In 'a'," in summary) == ("'2' is 1 and '1' is 0" in summary) == is_noted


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


@pytest.mark.parametrize("level", [0, 1, 2])
def test_overlap_of_several_levels_shows_the_chosen_ones_chance(point, level):
    point["arm"] = point["a"] + point["a"] * (point["y"] > point["y"].median())
    weights = fit_weights(point, denominator="arm ~ x", family="multinomial")
    chance = weights.models["denominator"].predict().iloc[:, level][point["arm"] == level]
    shares, edges, _ = weights.plot_overlap(level=level).patches[0].get_data()
    close(shares, np.histogram(chance.clip(edges[0], edges[-1]), edges)[0] / len(chance))


def test_the_love_plot_heads_each_process(death_weights):
    ax = death_weights.plot_balance()
    assert [text.get_text().lower() for text in ax.texts[:2]] == ["treatment", "censoring"]
    assert death_weights.plot_balance(by_visit=True).get_ylim()[0] == 0
