"""What is printed about a censoring model is true of its coefficients."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from cohorts import BOTH, DEATH, close, read
from pages import section, words, written
from trials import cohort, emulate

import calmsm


def analyses(kind):
    """A censoring model, its data, its flag and its terms."""
    if kind == "trial":
        data = cohort()
        return emulate(data=data, censoring="dropout ~ x").models["censoring"], data, "dropout", "x"
    if kind == "second cause":
        data = read("extensions/two.csv")
        model = calmsm.fit_weights(data, **BOTH).models["censoring: switched"]
        return model, data, "switched", "a + z"
    data = read("calibration/death.csv")
    options = {"censoring": "~ x" if kind == "no flag" else "dropout ~ x", "exits": "drop"}
    models = calmsm.fit_weights(data, **DEATH | options, censoring_numerator="~ a").models
    if kind == "numerator":
        return models["censoring_numerator"], data, "dropout", "a"
    return models["censoring"], data, "dropout", "x"


@pytest.mark.parametrize("kind", ["flag", "no flag", "numerator", "second cause", "trial"])
def test_the_printed_formula_gives_the_printed_coefficients(kind):
    model, data, flag, terms = analyses(kind)
    text = words(model.summary())
    assert f"Formula: uncensored ~ {terms} Response: uncensored is 0" in text
    assert (f"(flagged by {flag})" in text) == (kind not in ("no flag", "numerator"))
    rows = data[model.predict().notna()].assign(uncensored=1 - data[flag])
    close(model.params, smf.logit(f"uncensored ~ {terms}", rows).fit(disp=0).params, 1e-5)


def test_plots_tables_and_reports_say_what_the_odds_are_of(death_weights, tmp_path, no_figures):
    model = death_weights.models["censoring"]
    assert model.plot().get_xlabel().startswith("Log odds ratio of remaining uncensored")
    assert model.tidy(True).attrs["quantity"] == "odds ratio of remaining uncensored"
    assert "uncensored" not in death_weights.models["denominator"].plot().get_xlabel()
    page = written(calmsm.fit_msm("x ~ a", death_weights), tmp_path)
    assert "dropout ~" not in section(page, "Weight models")
    assert "are those of remaining uncensored" in section(page, "Methods")


def test_ipw_models_the_flag_as_it_prints(death):
    keys = {"id": "id", "timevar": "visit", "type": "cens", "data": death}
    model = calmsm.ipw.ipwtm("dropout", "binomial", denominator="~ x", **keys).den_mod
    assert "Formula: dropout ~ x" in words(model.summary())
    close(model.params, np.asarray(smf.logit("dropout ~ x", death).fit(disp=0).params), 1e-5)
