"""The values that plots of curves and regimes draw."""

import numpy as np
import pytest
from cohorts import close, read
from numpy.testing import assert_allclose
from pages import words

import calmsm
from calmsm import fit_curves, fit_msm


def test_a_second_curve_on_the_same_axes(surveyed_trial):
    curves = surveyed_trial.curves()
    early = calmsm.fit_curves("Surv(time, died) ~ 1", data={"time": [1, 2, 2], "died": [1, 1, 0]})
    ax = early.plot(curves.plot())
    assert_allclose(ax.lines[1].get_ydata(), curves.table().query("group == 'never'")["risk"])
    assert_allclose(ax.lines[2].get_ydata(), [0, 1 / 3, 2 / 3])
    assert ax.get_xlim()[1] >= 4 and ax.get_ylim()[1] >= 2 / 3
    places = [(text.xy, text.xyann) for text in ax.texts]
    assert len(set(places)) == len(places)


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
