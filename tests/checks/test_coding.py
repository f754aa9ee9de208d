"""Events and times as files hold them: each is read rightly or told, and each remedy works."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import calmsm
from calmsm import CodingWarning, DataError, fit_curves, fit_msm

DAY = 300


@pytest.fixture
def people():
    """`status` is 0 for censoring, 1 for cancer and 2 for heart disease. No times are tied."""
    random = np.random.default_rng(1)
    data = pd.DataFrame({"id": np.arange(200), "a": random.integers(2, size=200)})
    data["days"] = random.choice(900, 200, replace=False) + 1
    data["status"] = random.choice(3, 200)
    data["y"] = (data["status"] > 0) * 1
    data["entry"] = pd.Timestamp("2015-01-01") + pd.to_timedelta(
        random.integers(700, size=200), "D"
    )
    data["exit"] = data["entry"] + pd.to_timedelta(data["days"], "D")
    return data


def assert_cox(fit, people, event):
    """Against statsmodels."""
    expected = sm.PHReg(people["days"], people[["a"]], status=event * 1).fit().params
    assert_allclose(fit.params, expected, atol=1e-6)


def assert_risks(curves, people, causes):
    """Against the Aalen-Johansen sums, written out. `causes` are masks of the patients."""
    order = np.argsort(people["days"].to_numpy())
    hazards = np.array(causes)[:, order] / np.arange(len(people), 0, -1)
    before = np.append(1, np.cumprod(1 - hazards.sum(axis=0))[:-1])
    risks = (hazards * before)[:, people["days"].to_numpy()[order] <= DAY].sum(axis=1)
    assert_allclose(curves.table(DAY)["risk"], risks)


def assert_both_read(left_side, people, event):
    assert_cox(fit_msm(f"{left_side} ~ a", data=people), people, event)
    assert_risks(fit_curves(f"{left_side} ~ 1", data=people), people, [event])


def advised(pattern, message):
    return re.search(pattern, str(message))[1]


def refusal(function, *arguments, **named):
    with pytest.raises(DataError) as caught:
        function(*arguments, **named)
    return str(caught.value)


def warning(function, *arguments, **named):
    with pytest.warns(CodingWarning) as caught:
        function(*arguments, **named)
    assert len(caught) == 1, [str(each.message) for each in caught]
    return str(caught[0].message)


@pytest.mark.parametrize("function", [fit_msm, fit_curves])
@pytest.mark.parametrize("name", ["CNSR", "censored", "os_cnsr", "isCensored", "alive", "PFS.CENS"])
def test_a_flag_of_censoring_as_the_event(people, function, name):
    people[name] = 1 - people["y"]
    text = warning(function, f"Surv(days, {name}) ~ a", data=people)
    assert_both_read(f"Surv(days, {advised('write (.*?) in Surv', text)})", people, people["y"])
    confirmed = advised(r"this one does, write (.*)\.$", text)
    assert_both_read(f"Surv(days, {confirmed})", people, 1 - people["y"])


@pytest.mark.parametrize("name", ["uncensored", "not_censored", "census", "licensed", "EVENT"])
def test_other_names_are_quiet(people, name):
    assert_both_read(f"Surv(days, {name})", people.assign(**{name: people["y"]}), people["y"])


@pytest.mark.parametrize("function", [fit_msm, fit_curves])
def test_reasons_of_censoring(people, function):
    people["CNSR"] = (1 - people["y"]) * (1 + people["id"] % 3)
    text = refusal(function, "Surv(days, CNSR) ~ a", data=people)
    assert_both_read(f"Surv(days, {advised('write (.*?) in Surv', text)})", people, people["y"])


def test_reasons_of_censoring_in_a_trial(people):
    people["CNSR"] = (1 - people["y"]) * (1 + people["id"] % 3)
    people["visit"] = 0
    protocol = {"id": "id", "time": "visit", "denominator": "a ~ 1", "strategies": {"1": 1, "0": 0}}
    text = refusal(calmsm.emulate_trial, people, event="CNSR", **protocol)
    assert "make the flag data['CNSR'] == 0" in text
    trial = calmsm.emulate_trial(people.assign(died=people["CNSR"] == 0), event="died", **protocol)
    assert_allclose(trial.curves().table(1)["risk"], people.groupby("a")["y"].mean()[::-1])


@pytest.mark.parametrize(
    "values",
    [(0, 1), (False, True), ("No", "Yes"), ("alive", "dead"), ("Censored", "Event"), ("N", "Y")],
)
def test_both_models_read_a_flag_alike(people, values):
    people["vital"] = np.array(values)[people["y"]]
    assert_both_read("Surv(days, vital)", people, people["y"])
    shuffled = people.sample(frac=1, random_state=1)
    assert_both_read("Surv(days, vital, type = 'right')", shuffled, shuffled["y"])


@pytest.mark.parametrize("function", [fit_msm, fit_curves])
@pytest.mark.parametrize("values", [("survived", "died"), ("remission", "progression")])
def test_labels_that_sort_the_wrong_way(people, function, values):
    people["vital"] = np.array(values)[people["y"]]
    text = warning(function, "Surv(days, vital) ~ a", data=people)
    assert_both_read(f"Surv(days, {advised('write (.*?) in Surv', text)})", people, people["y"])


@pytest.mark.parametrize("labels", [(0, 1, 2), ("none", "cancer", "heart"), (0, 4, 9)])
def test_codes_of_causes(people, labels):
    causes = [people["status"] == 1, people["status"] == 2]
    people["cause"] = np.array(labels)[people["status"]]
    text = refusal(fit_msm, "Surv(days, cause) ~ a", data=people)
    own = advised(r"Surv\(\.\.\., (.*?)\), and", text)
    fit = fit_msm(f"Surv(days, {own}) ~ a", data=people, competing=advised('ing="(.*?)"', text))
    assert_cox(fit, people, causes[0])
    assert_cox(fit.competing, people, causes[1])
    tell = warning if labels[0] == "none" else refusal
    text = tell(fit_curves, "Surv(days, cause) ~ 1", data=people)
    factor = advised(r"(factor\(cause.*?\))[,;] ", text)
    assert_risks(fit_curves(f"Surv(days, {factor}) ~ 1", data=people), people, causes)


def test_codes_of_causes_in_a_binomial_model(people):
    text = refusal(fit_msm, "status ~ a", data=people, family="binomial")
    fit = fit_msm(
        f"{advised('as in (.*?) for one', text)} ~ 1",
        data=people,
        family="binomial",
        competing=advised('competing="(.*?)"', text),
    )
    counts = people["status"].value_counts()[[1, 2]]
    assert_allclose(np.exp([*fit.params, *fit.competing.params]), counts / (200 - counts))


@pytest.mark.parametrize("labels", [("cancer", "heart"), (1, 2)])
def test_a_cause_that_is_empty_for_the_living(people, labels):
    people["cause"] = people["status"].map(dict(enumerate(labels, 1)))
    for function in (fit_msm, fit_curves):
        text = refusal(function, "Surv(days, factor(cause)) ~ a", data=people)
        assert_both_read(f"Surv(days, {advised('write (.*?) for any', text)})", people, people["y"])
    causes = [people["status"] == 1, people["status"] == 2]
    assert_both_read(f"Surv(days, {advised('event, or (.*?) for one', text)})", people, causes[0])
    factor = advised("in fit_curves, (.*?) gives", text)
    assert_risks(fit_curves(f"Surv(days, {factor}) ~ 1", data=people), people, causes)
    formula = f"Surv(days, cause == {labels[0]!r}) ~ a"
    text = warning(fit_msm, formula, data=people, missing="drop")
    assert_cox(
        fit_msm(f"Surv(days, {advised(r'write (.*?)[.] If', text)}) ~ a", data=people),
        people,
        causes[0],
    )


def test_a_time_that_is_empty_for_the_living(people):
    people["death_day"] = people["days"].where(people["y"] == 1)
    for function in (fit_msm, fit_curves):
        text = warning(function, "Surv(death_day, y) ~ a", data=people, missing="drop")
        assert "the time at which they were censored" in text


def test_an_event_that_is_merely_unknown_is_dropped_quietly(people):
    people["y"] = people["y"].mask(people["id"] < 40)
    known = people.dropna()
    assert_cox(fit_msm("Surv(days, y) ~ a", data=people, missing="drop"), known, known["y"])


@pytest.mark.parametrize("function", [fit_msm, fit_curves])
@pytest.mark.parametrize("time", ["exit", "as.numeric(exit)"])
def test_the_date_of_exit(people, function, time):
    text = warning(function, f"Surv({time}, y) ~ a", data=people)
    assert_both_read(advised(r"as in (Surv.*)\.$", text), people, people["y"])


def test_a_cox_model_may_run_on_the_calendar(people):
    start, stop = ((people[name] - people["entry"].min()).dt.days for name in ("entry", "exit"))
    # statsmodels has a patient at risk on the day of entry too.
    model = sm.PHReg(stop, people[["a"]], status=people["y"], entry=start + 0.5, ties="efron")
    assert_allclose(
        fit_msm("Surv(entry, exit, y) ~ a", data=people).params, model.fit().params, 1e-5
    )
    people["entry"] = people["entry"].min()
    people["exit"] = people["entry"] + pd.to_timedelta(people["days"], "D")
    assert_cox(fit_msm("Surv(exit, y) ~ a", data=people), people, people["y"])


@pytest.mark.parametrize("function", [fit_msm, fit_curves])
@pytest.mark.parametrize("time", ["exit", "exit - entry", "difference"])
def test_dates_as_digits(people, function, time):
    for name in ("entry", "exit"):
        people[name] = people[name].dt.strftime("%Y%m%d").astype(int)
    people["difference"] = people["exit"] - people["entry"]
    assert "format='%Y%m%d'" in warning(function, f"Surv({time}, y) ~ a", data=people)
    assert_both_read("Surv(days, y)", people, people["y"])
    for name in ("entry", "exit"):
        people[name] = pd.to_datetime(
            people[name].astype("Int64").astype("string"), format="%Y%m%d"
        )
    assert_both_read("Surv(exit - entry, y)", people, people["y"])


@pytest.mark.parametrize("outcome", ["grade", "factor(status)", "ordered(status)"])
def test_a_factor_as_the_outcome(people, outcome):
    people["grade"] = pd.Categorical(people["status"], ordered=True)
    text = warning(fit_msm, f"{outcome} ~ 1", data=people)
    mean = fit_msm(f"{advised(r'mean, write (.*)[.]$', text)} ~ 1", data=people)
    assert_allclose(mean.params, people["status"].mean())
    split = fit_msm(f"{advised('as in (.*) with', text)} ~ 1", data=people, family="binomial")
    assert_allclose(1 / (1 + np.exp(-split.params)), (people["status"] == 2).mean())


@pytest.mark.parametrize(
    "family",
    ['"binomial"(link = "log")', "`binomial`('log')", "binomial(make.link('log'))"],
)
def test_a_family_with_a_quoted_name(people, family):
    risks = people.groupby("a")["y"].mean()
    fit = fit_msm("y ~ a", data=people, family=family)
    assert_allclose(np.exp(fit.params["a"]), risks[1] / risks[0], 1e-6)
