"""Dates, labels and tables as files spell them give the plain result, or a remedy that does."""

import io
import re
import unicodedata

import numpy as np
import pandas as pd
import pytest
from cohorts import close

import calmsm
from calmsm import CodingWarning, DataError, design_matrix

TIMES = ["entry", "exit", "on"]
JOINED = "opéré"
APART = unicodedata.normalize("NFD", JOINED)


@pytest.fixture
def dated():
    random = np.random.default_rng(1)
    entry = pd.Timestamp("2018-11-01") + pd.to_timedelta(random.integers(0, 400, 40), "D")
    people = pd.DataFrame({"id": range(40), "entry": entry, "died": [0, 1] * 20})
    people["exit"] = entry + pd.to_timedelta(random.integers(100, 400, 40), "D")
    people["on"] = (people["entry"] + pd.Timedelta(days=45)).where(people["id"] % 3 == 0)
    return people


def visits(people, spell=lambda dates: dates, names=(*TIMES, "day"), day=None):
    """The visits after `spell` has rewritten the named columns of dates."""
    day = people["entry"] + pd.Timedelta(days=55) if day is None else day
    frame = people.assign(day=day)
    frame = frame.assign(**{name: spell(frame[name]) for name in names})
    return calmsm.split_followup(
        frame.drop(columns="day"),
        id="id",
        start="entry",
        stop="exit",
        every=30,
        events="died",
        onsets={"a": "on"},
        measurements=frame[["id", "day"]].assign(cd4=1.0),
        measured_at="day",
    ).drop(columns="on")


def advised(call, pattern):
    """The code that a refusal or a warning offers."""
    with pytest.raises((calmsm.CalmsmError, calmsm.CalmsmWarning)) as caught:
        call()
    return re.search(pattern, str(caught.value))[1]


@pytest.mark.parametrize(
    "form", ["%Y/%m/%d", "%Y.%m.%d", "%Y/%m/%d %H:%M", "%d%b%Y", "%d-%b-%Y", "%B %d, %Y"]
)
def test_dates_that_leave_no_doubt(dated, form):
    assert visits(dated, lambda dates: dates.dt.strftime(form)).equals(visits(dated))


def test_year_first_dates_in_a_formula():
    data = pd.DataFrame({"day": ["1970/1/2", "1970/02/01"]})
    close(design_matrix("~ day + I(day > '1970/01/15')", data), [[1, 1, 0], [1, 31, 1]])
    with pytest.raises(DataError, match="'2019/13/01' is not a date"):
        design_matrix("~ day", pd.DataFrame({"day": ["2019/01/02", "2019/13/01"]}))


@pytest.mark.parametrize("names", [["entry"], ["exit"], ["on"], ["day"], [*TIMES, "day"]])
@pytest.mark.parametrize("form", ["%Y%m%d", "%Y%m%d%H%M%S"])
def test_dates_as_digits(dated, names, form):
    def digits(dates):
        return pd.to_numeric(dates.dt.strftime(form))

    with pytest.warns(CodingWarning, match="were read as dates") as caught:
        found = visits(dated, digits, names)
    assert found.equals(visits(dated))
    advice = re.search(r"convert it with (.*\))\. If", str(caught[0].message))[1]

    def converted(dates):
        return eval(advice, {"pd": pd, "data": dict.fromkeys(names, digits(dates))})

    assert visits(dated, converted, names).equals(found)


@pytest.mark.parametrize("code", [0, 99999999, 20190100])
def test_a_code_among_digits_is_refused(dated, code):
    with pytest.raises(DataError, match=f"'on' holds dates written as digits.*also {code}, on 26"):
        visits(dated, lambda dates: pd.to_numeric(dates.dt.strftime("%Y%m%d")).fillna(code), ["on"])


def test_months_as_digits_are_told_and_seconds_are_not():
    months = pd.DataFrame({"id": range(3), "t0": 201811, "t1": [201812, 201901, 201902]})
    with pytest.warns(CodingWarning, match=r"'t1'.*years and months"):
        calmsm.split_followup(months, id="id", start="t0", stop="t1", every=1)
    seconds = pd.DataFrame({"id": range(20), "t": 86_400 * np.arange(222, 242)})
    found = calmsm.split_followup(seconds, id="id", stop="t", every=86_400 * 100)
    close(found.groupby("id")["stop"].max(), seconds["t"])


@pytest.mark.parametrize("form", ["%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%d/%m/%Y %H:%M"])
def test_the_refusal_of_local_dates_names_their_format(dated, form):
    found = advised(lambda: visits(dated, lambda d: d.dt.strftime(form)), r"format='(.*)'\)\.")
    assert found == form


def test_dates_that_fit_two_orders_get_both():
    with pytest.raises(DataError, match=r"'%d/%m/%Y'\) if the day comes first.*'%m/%d/%Y'"):
        design_matrix("~ day", pd.DataFrame({"day": ["01/02/2020", "03/04/2020"]}))


def test_a_word_among_dates_is_named(dated):
    with pytest.raises(DataError, match=r"but has 'never', on 26 rows.*make them missing"):
        visits(dated, lambda dates: dates.dt.strftime("%Y-%m-%d").fillna("never"), ["on"])


@pytest.mark.parametrize("kind", [str, "category"])
@pytest.mark.parametrize("label", [JOINED, APART])
def test_an_accent_is_one_however_it_is_stored(kind, label):
    random = np.random.default_rng(1)
    data = pd.DataFrame({"id": np.repeat(range(99), 2), "visit": [1, 2] * 99, "died": 0})
    data["x"] = random.normal(size=198)
    data["arm"] = pd.Series(random.choice(["none", "none", JOINED, APART], 198)).astype(kind)
    data["a"] = (data["arm"] != "none") * 1
    data["y"] = 2.0 * data["a"] + data["x"] / 1e6
    data.loc[1::6, "died"] = 1
    terms = f"~ 0 + I((arm == '{label}') * 1) + I((arm %in% c(label)) * 1)"
    close(design_matrix(terms, data), data[["a", "a"]])

    long = {"id": "id", "time": "visit"}
    fit = calmsm.fit_msm("y ~ arm", calmsm.fit_weights(data, denominator="arm ~ x", **long))
    assert fit.predict_regimes({"all": {"arm": label}})["estimate"].round(4).eq(2).all()

    def contrast(name, rule):
        trial = calmsm.emulate_trial(
            data.assign(town=data["arm"].iloc[::-1].to_numpy()),
            event="died",
            denominator="a ~ x",
            strategies={name: rule, "never": 0},
            **long,
        )
        return trial.curves().contrast(name)["estimate"]

    close(contrast(label, f"town == '{label}'"), contrast("rule", "town != 'none'"))


def test_an_accent_does_not_split_a_patient():
    data = pd.DataFrame({"id": [JOINED, APART], "visit": [1, 2], "x": [5, 7]})
    close(design_matrix("~ 0 + cum(x)", data, id="id", time="visit"), [[5], [12]])


@pytest.mark.parametrize(
    "odd",
    [
        "Tours.",
        "Tóurs",
        "<b>Tours</b>",
        "**Tours**",
        "\x1b[31mTours\x1b[0m",
        "Tours\u200b",
        "To urs",
    ],
)
def test_a_label_in_two_spellings_gets_a_replacement(odd):
    data = pd.DataFrame({"town": ["Tours", odd, "Blois"]})
    changes = advised(lambda: design_matrix("~ town", data), r"\.replace\((\{.*\})\)")
    close(design_matrix("~ town", data.replace(eval(changes))), [[1, 1], [1, 1], [1, 0]])


def test_labels_that_differ_in_earnest_are_quiet():
    labels = ["A+", "A-", "A", "A*", "<50", ">50", "か", "が", "E11.9", "E119"]
    assert design_matrix("~ 0 + g", pd.DataFrame({"g": labels})).shape == (10, 10)
    assert design_matrix("~ 0 + factor(g)", pd.DataFrame({"g": ["côte", "côté"]})).shape == (2, 2)


@pytest.mark.parametrize("term", ["q", "x:q", "lag(q, fill=1)"])
@pytest.mark.parametrize("codes", [["1", "2", "5"], ["01", "02", "05"], [b"1", b"2", b"5"]])
def test_digits_held_as_text_are_told(term, codes):
    data = pd.DataFrame({"id": 1, "visit": range(9), "x": 1.0, "q": codes * 3})
    with pytest.warns(CodingWarning, match=r"'q' is text.*one slope"):
        design_matrix(f"~ {term}", data, id="id", time="visit")
    close(design_matrix("~ 0 + as.numeric(q)", data).iloc[:3, 0], [1, 2, 5])
    close(design_matrix("~ 0 + factor(q)", data).iloc[:3], np.eye(3))


@pytest.mark.parametrize(
    "values", [[0, 1], [0.5, 1, 1.5], [1, 2.125], [900, 0.125], list(range(18, 90))]
)
def test_quantities_held_as_text_are_quiet(values):
    data = pd.DataFrame({"x": 1.0, "q": [str(value) for value in values] * 3})
    close(design_matrix("~ q", data)["q"], values * 3)


@pytest.mark.parametrize("test", [["hdl", "sbp"], [50904, 220179]])
@pytest.mark.parametrize("days_apart", [0, 1])
def test_a_long_table_of_tests_gets_its_pivot(test, days_apart):
    if days_apart and not isinstance(test[0], str):
        test = [f"item {code}" for code in test]
    values = np.random.default_rng(1).normal([50, 140], [12, 18], (30, 2))
    labs = pd.DataFrame({"id": np.repeat(range(30), 2), "day": [0, -days_apart] * 30})
    labs = labs.assign(value=values.ravel(), test=test * 30)

    def split(measurements):
        people = {"id": range(30), "days": 10}
        return calmsm.split_followup(
            people, id="id", stop="days", every=30, measurements=measurements, measured_at="day"
        )

    pivot = advised(lambda: split(labs), r"(measurements\.pivot_table.*reset_index\(\))")
    close(split(eval(pivot, {"measurements": labs}))[test], values)
    one_test = labs.assign(day=[0, -1] * 30, value=np.random.default_rng(1).lognormal(size=60))
    banded = one_test.assign(test=np.where(one_test["value"] > 1, "high", "low"))
    close(split(banded)["value"], banded["value"][::2])


@pytest.mark.parametrize("term", ["locf(x)", "sqrt(locf(x, 2))", "lag(locf(x), fill=0)"])
def test_the_limit_that_locf_needs_is_named(term):
    data = calmsm.datasets.simulate_hiv(200, seed=1).eval("x = cd4 * 1.0")
    data.loc[data["visit"].isin([2, 3, 4]) & (data["id"] % 10 == 0), "x"] = np.nan

    def weights(frame, term):
        options = {"id": "id", "time": "visit", "event": "death", "assignment": "initiation"}
        return calmsm.fit_weights(frame, denominator=f"art ~ {term}", **options).weights

    longer = advised(lambda: weights(data, term), r"write (locf\(x, limit=\d\))")
    term = re.sub(r"locf\(.*?\)", "{}", term)
    filled = data.assign(x=data.groupby("id")["x"].ffill())
    close(weights(data, term.format(longer)).dropna(), weights(filled, term.format("x")).dropna())
    with pytest.raises(DataError, match="x has no earlier value"):
        weights(data.assign(x=data["x"].where(data["id"] != 10)), term.format(longer))


@pytest.mark.parametrize("separator", [";", "\t", ", "])
def test_a_header_shows_how_to_read_its_file(separator):
    text = f"id{separator}days\n1{separator}45\n"

    def split(**options):
        people = pd.read_csv(io.StringIO(text), **options)
        return calmsm.split_followup(people, id="id", stop="days", every=30)

    option = advised(split, r"read the file with (.*)\.$")
    close(split(**eval(f"dict({option})"))["stop"], [30, 45])
