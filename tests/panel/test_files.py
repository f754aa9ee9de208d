"""Data as Stata, SAS, databases and other libraries give them, and what results keep of them."""

import datetime
import io
import pickle
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from cohorts import DEATH, LONG, close

from calmsm import CodingWarning, design_matrix, fit_msm, fit_weights

SAS_ZERO = 5.397605346934028e-79
LARGE = 10**17


def columns(term, cells):
    data = pd.DataFrame({"x": cells}) if isinstance(cells, list | np.ndarray | pd.Series) else cells
    return design_matrix(f"~ 0 + {term}", data).to_dict("list")


def in_arrow(array):
    return pd.DataFrame({"x": pd.arrays.ArrowExtensionArray(array)})


LIBRARIES = {
    "pandas": in_arrow,
    "pyarrow": lambda array: pa.table({"x": array}),
    "polars": lambda array: pl.from_arrow(pa.table({"x": array})).lazy(),
}
NUMBERS = {
    "decimal": ([Decimal("1.50"), Decimal("2.25")], None, [1.5, 2.25]),
    "date": ([datetime.date(1970, 1, 3), datetime.date(9999, 12, 31)], None, [2, 2932896]),
    "zoned": ([0, 43200], pa.timestamp("s", "Europe/Oslo"), [0, 0.5]),
    "duration": ([datetime.timedelta(1), datetime.timedelta(hours=36)], None, [1, 1.5]),
    "bytes": ([b"1", b"2.5"], None, [1, 2.5]),
    "integer": ([3, 4], pa.int16(), [3, 4]),
    "single": ([6.1, 0.1], pa.float32(), [6.1, 0.1]),
}


@pytest.mark.parametrize("library", LIBRARIES)
@pytest.mark.parametrize("kind", NUMBERS)
def test_arrow_types_are_their_numbers(kind, library):
    cells, dtype, expected = NUMBERS[kind]
    data = LIBRARIES[library](pa.array([*cells, None], dtype))
    np.testing.assert_array_equal(columns("x", data)["x"], [*expected, np.nan])


def test_ordered_labels_keep_their_order():
    order, cells = ["none", "low", "high"], ["high", "none", "low"]
    array = pa.array(pd.Categorical(cells, order, ordered=True))
    enum = pl.DataFrame({"x": pl.Series(cells, dtype=pl.Enum(order))})
    for data in (in_arrow(array), pa.table({"x": array}), enum):
        assert columns("x", data) == {
            "x[none]": [0, 1, 0],
            "x[low]": [0, 0, 1],
            "x[high]": [1, 0, 0],
        }
        assert next(iter(columns("x", data))) == "x[none]"


def test_columns_that_are_not_used_do_no_harm(death, death_weights):
    data = pl.from_pandas(death).with_columns(
        key=pl.col("id").cast(pl.Int128),
        pair=pl.concat_list("x", "a"),
        thing=pl.Series([object()] * len(death), dtype=pl.Object),
    )
    weights = pickle.loads(pickle.dumps(fit_weights(data, **DEATH)))
    close(weights.weights, death_weights.weights)


@pytest.mark.parametrize("form", [lambda d: d, lambda d: d.astype(str)])
def test_zero_from_sas(death, death_weights, form):
    data = form(death.astype(float).replace(0.0, SAS_ZERO))
    close(fit_weights(data, **DEATH).weights, death_weights.weights)
    assert columns("x", [SAS_ZERO, 1e-79])["x"] == [0, 1e-79]


def test_missing_values_from_stata():
    file = io.BytesIO()
    pd.DataFrame({"x": [1.5, np.nan]}).to_stata(file)
    kept = pd.read_stata(io.BytesIO(file.getvalue()), convert_missing=True)
    for cells in (kept, [1.5, 2.0**1023], np.array([1.5, 2.0**127], "float32")):
        assert columns("I(1 * is.na(x))", cells) == {"I(1 * is.na(x))": [0, 1]}


def test_single_precision_means_what_was_typed():
    assert columns("I(1 * (x >= 6.1))", np.array([6.0, 6.1], "float32")) == {
        "I(1 * (x >= 6.1))": [0, 1]
    }
    computed = np.random.default_rng(1).normal(size=200).astype("float32")
    assert columns("x", computed)["x"] == computed.tolist()


@pytest.mark.parametrize(
    "cells",
    [
        pd.Series([88, 89, "90 or older"], dtype="category"),
        ["<50"] * 5 + ["100", "400"],
        ["undetectable"] * 5 + [100, 400],
        pd.Series(["<50"] * 20 + list(map(str, range(60, 80))), dtype="category"),
    ],
)
def test_numbers_with_some_in_words_draw_one_warning(cells):
    with pytest.warns(CodingWarning, match="'x' has the text.*read as a factor") as caught:
        columns("x + is.na(x)", cells)
    assert len(caught) == 1


def test_a_factor_that_was_asked_for_draws_no_warning(death):
    data = death.assign(load=np.array(["100", "400", "<50", "<50", "<50"])[death["id"] % 5])
    weights = fit_weights(data, **DEATH | {"denominator": "a ~ lag(a) + factor(load)"})
    fit = fit_msm("x ~ a + as.factor(load)", weights)
    assert fit.params.index[-1] == "as.factor(load)[T.<50]"
    fit.summary(), weights.balance(), fit.predict_regimes({"always": {"a": 1}})
    with pytest.warns(CodingWarning, match="'load' has the text"):
        fit_msm("x ~ a + load", weights)


def test_levels_of_dates_are_labelled_in_any_century():
    days = pd.Series(np.array(["1600-01-01", "9999-12-31"], "datetime64[s]"))
    assert list(columns("factor(x)", days)) == ["factor(x)[1600-01-01]", "factor(x)[9999-12-31]"]
    noon = pd.Series(np.array(["2020-01-01", "9999-12-31T12:00:01"], "datetime64[s]"))
    assert list(columns("factor(x)", noon))[1] == "factor(x)[9999-12-31 12:00:01]"


@pytest.mark.parametrize("form", ["${}", "{} mg", "{}.5%", "({})", "{}-", "{:02}JAN2020"])
def test_numbers_with_units_or_signs_are_no_factor_in_silence(form):
    with pytest.warns(CodingWarning, match="'x' is text.*pd.to_numeric"):
        columns("x", [form.format(number) for number in range(1, 20)])


def test_categories_that_look_like_numbers_stay_quiet():
    assert len(columns("x", pd.Series(["0", "1", "2", "3+"], dtype="category"))) == 4
    assert len(columns("x", ["1", "2", "2A", "2B", "3A"])) == 5
    assert len(columns("x", [f"site {number}" for number in range(30)])) == 30


@pytest.mark.parametrize(("first", "second"), [("250.1", "250.10"), ("007", "7"), ("1000", "1E3")])
def test_codes_that_differ_as_text_stay_apart(first, second):
    cells = [first, second, "2000", f" {first}"]
    assert columns("factor(x)", cells) == {
        f"factor(x)[{first}]": [1, 0, 0, 1],
        f"factor(x)[{second}]": [0, 1, 0, 0],
        "factor(x)[2000]": [0, 0, 1, 0],
    }
    history = pd.DataFrame({"id": 1, "t": range(4), "x": cells})
    lagged = design_matrix("~ factor(lag(x))", history, id="id", time="t")
    assert lagged[f"factor(lag(x))[T.{second}]"].tolist()[1:] == [0, 1, 0]
    filled = design_matrix("~ factor(lag(x, fill=0))", history, id="id", time="t")
    assert filled[f"factor(lag(x, fill=0))[T.{second}]"].tolist() == [0, 0, 1, 0]
    with pytest.warns(CodingWarning, match=f"'x' is used as a number.*'{second}'"):
        assert columns("x", cells)["x"] == [float(cell) for cell in cells]


def test_plain_numbers_as_text_are_numbers():
    assert columns("x", ["1", "1.0", "-0.0", "0.0", "2.50"])["x"] == [1, 1, 0, 0, 2.5]


@pytest.mark.parametrize(
    "label",
    [
        lambda n: n + LARGE,
        lambda n: (n + LARGE).astype("UInt64"),
        lambda n: (n + LARGE).astype(str),
        lambda n: (n + LARGE).astype("category"),
        lambda n: (n + LARGE).map(Decimal),
        lambda n: n.map(lambda k: "0" * (k % 2) + str(k // 2)),
    ],
)
def test_labels_never_pass_through_floats(death, label):
    data = death.assign(clinic=death["id"] % 20, region=death["id"] % 3)
    labelled = data.assign(**{name: label(data[name]) for name in ("id", "clinic", "region")})
    for formula in (
        "x ~ a + factor(region) + cluster(clinic)",
        "Surv(visit, visit + 1, event) ~ a + strata(region) + cluster(clinic)",
    ):
        fits = [fit_msm(formula, data=d, id="id", time="visit") for d in (labelled, data)]
        close(*([fit.params["a"], fit.bse["a"]] for fit in fits))


@pytest.mark.parametrize(
    "label",
    [lambda d: d["a"] + LARGE, lambda d: d["a"].astype(str) + np.where(d.index % 2, ".0", "")],
)
def test_a_treatment_with_such_labels(paper, label):
    call = {**LONG, "family": "multinomial", "denominator": "a ~ lag(x1)", "calibrate": False}
    close(*(fit_weights(d, **call).weights for d in (paper.assign(a=label(paper)), paper)))


def test_ids_that_have_lost_digits(point):
    with pytest.warns(CodingWarning, match="'id'.*lost their last digits"):
        design_matrix("~ 1", point.assign(id=np.arange(len(point)) + 1e17), id="id")


SHARING = {
    "pandas": lambda arrays: pd.DataFrame(arrays, copy=False),
    "arrow in pandas": lambda arrays: pa.table(arrays).to_pandas(types_mapper=pd.ArrowDtype),
    "pyarrow": pa.table,
    "polars": pl.DataFrame,
    "dict": dict,
}


@pytest.mark.parametrize("library", SHARING)
def test_results_keep_no_link_to_the_callers_arrays(death, death_weights, library):
    arrays = {name: death[name].to_numpy(copy=True) for name in death}
    arrays["later"] = arrays["x"] ** 2
    initial = death_weights.initial.to_numpy(copy=True)
    expected, weights = (
        fit_weights(data, **DEATH, initial=start)
        for data, start in (
            (pd.DataFrame(arrays, copy=True), initial.copy()),
            (SHARING[library](arrays), initial),
        )
    )
    for array in (*arrays.values(), initial):
        array[:] = 1
    close(*(fit_msm("later ~ cum(a)", w).params for w in (weights, expected)))
    close(weights.to_frame(), expected.to_frame())


def test_the_snapshot_gives_back_the_users_types(death, death_weights):
    keys = ["id", "visit"]
    pd.testing.assert_frame_equal(death_weights.to_frame()[keys], death[keys])
    wide = [-129, 128, 40_000, 2**31]
    assert [columns("x", [0, value])["x"][1] for value in wide] == wide
    assert columns("x", [0.0] * 2000 + [0.5])["x"][-1] == 0.5
