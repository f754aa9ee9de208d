"""What a formula takes from the place where calmsm is called."""

import pickle
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from cohorts import close, read

import calmsm
from calmsm import FormulaError, design_matrix, fit_msm
from calmsm.errors import AlignmentWarning

REGIMES = {"all": {"a": 1}, "none": {"a": 0}}
LIMITS = [60.0]


@pytest.fixture
def people():
    return read("terms/people.csv")


@pytest.fixture
def shuffled():
    rows = pd.DataFrame({"id": np.arange(12) // 3, "t": np.arange(12) % 3, "x": np.arange(12.0)})
    return rows.sample(frac=1, random_state=1)


def over_limit(age):
    return age > LIMITS[0]


@pytest.mark.parametrize("kind", [list, np.array, pd.Series])
def test_later_changes_to_a_vector_change_nothing(people, kind):
    cuts = kind([45.0, 65.0])
    fit = fit_msm("y ~ a * findInterval(age, cuts) + I(age %in% cuts)", data=people)
    before = fit.predict(people), fit.predict_regimes(REGIMES)["estimate"]
    cuts[0] = 55.0
    close(fit.predict(people), before[0])
    close(fit.predict_regimes(REGIMES)["estimate"], before[1])


def test_later_changes_to_what_a_function_reads_change_nothing(people):
    shift, options = 1.0, SimpleNamespace(power=2)

    def moved(x, settings):
        return (x + shift) ** settings.power

    def middle():
        return shift

    fit = fit_msm("y ~ moved(x, options) + over_limit(age) + I(x > middle())", data=people)
    shift, options.power, LIMITS[0] = 0.0, 3, 40.0
    try:
        close(fit.predict(people[:20]), fit.predict()[:20])
    finally:
        LIMITS[0] = 60.0


def test_a_fit_with_the_callers_function_can_be_pickled(people):
    fit = fit_msm("y ~ over_limit(age)", data=people)
    close(pickle.loads(pickle.dumps(fit)).predict(people[:5]), fit.predict()[:5])


@pytest.mark.parametrize("kind", [list, np.array, pd.Series.sort_index])
@pytest.mark.parametrize("term", ["I(x + extra)", "I(x + abs(-extra))", "I(3 * pmin(x, extra))"])
def test_a_vector_as_long_as_the_data_lines_up_with_its_rows(shuffled, kind, term):
    extra = kind(2 * shuffled["x"])  # noqa: F841
    close(design_matrix(f"~ 0 + {term}", shuffled, id="id", time="t")[term], 3 * shuffled["x"])


def test_constants_may_happen_to_be_as_many_as_the_rows():
    cuts = [3.0, 0.0, 9.0]  # noqa: F841
    design = design_matrix("~ 0 + cut(x, cuts, FALSE) + I(1 * (x %in% cuts))", {"x": [9, 1, 3]})
    close(design, [[2, 1], [1, 0], [1, 1]])


def test_a_vector_from_outside_has_no_values_for_other_rows(people):
    extra = people["age"].to_numpy()  # noqa: F841
    fit = fit_msm("y ~ a + I(x * extra)", data=people)
    close(fit.params, fit_msm("y ~ a + I(x * age)", data=people).params)
    with pytest.raises(FormulaError, match="none for other rows"):
        fit.predict(people[::-1])
    with pytest.warns(AlignmentWarning, match="'extra'"):
        close(fit.predict(people), fit.predict())


def test_the_callers_own_paste_is_used(people):
    def paste(x):
        return 2 * x

    close(design_matrix("~ paste(x)", people)["paste(x)"], 2 * people["x"])


@pytest.mark.parametrize(
    "formula",
    [
        "people$y ~ people$a * ns(people$age, 2)",
        "data$y ~ data$a * ns(data$`age`, 2)",
        "people[['y']] ~ people[, 'a'] * ns(people['age'], 2)",
    ],
)
def test_a_column_named_with_its_frame(people, formula):
    rows = people[people["x"] > -1].sample(frac=1, random_state=1)
    fit, plain = fit_msm(formula, data=rows), fit_msm("y ~ a * ns(age, 2)", data=rows)
    close(fit.params, plain.params)
    close(fit.predict(people[:3]), plain.predict(people[:3]))
    close(*(each.predict_regimes(REGIMES)["estimate"] for each in (fit, plain)))


def test_weight_models_take_a_column_named_with_its_frame(people):
    named = calmsm.fit_weights(people, denominator="people$a ~ people$x")
    close(named.weights, calmsm.fit_weights(people, denominator="a ~ x").weights)


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("y ~ x + other$x", "not the same as that of the data"),
        ("other$x ~ a", "not the same as that of the data"),
        ("y ~ other$extra", "data have no column 'extra'"),
        ("y ~ unknown$x", "no data frame 'unknown'"),
        ("y ~ data$agee", "Did you mean 'age'"),
    ],
)
def test_a_column_of_another_frame_is_refused(people, formula, words):
    other = people.assign(x=-people["x"], extra=1)  # noqa: F841
    with pytest.raises(FormulaError, match=words):
        fit_msm(formula, data=people)
