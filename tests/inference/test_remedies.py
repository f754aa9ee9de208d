"""What a message about tests and replicates advises is accepted, and gives the right number."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from cohorts import close
from remedies import advised

from calmsm import fit_curves, fit_msm, limits

QUIET = {"seed": 1, "progress": False}


@pytest.mark.parametrize("term", ["I(x - 1)", "I(x * 2 >= 1)", "a:x", "cut(x, c(-9, 0, 9))"])
def test_a_hypothesis_takes_the_spelling_that_is_listed(point, term):
    fit = fit_msm(f"y ~ a + {term}", data=point)
    (name,) = advised(r"as in params: 'Intercept', 'a', '(.*)'\.", fit.t_test, "a - b = 0")
    close(fit.t_test(f"a - {name} = 0").params, fit.params.iloc[1] - fit.params.iloc[2])


def test_one_of_two_contradictory_hypotheses_is_removed(point):
    fit = fit_msm("y ~ a", data=point, cov_type="robust")
    advised("Remove one", fit.wald_test, "a = 0, a = 1")
    right = smf.ols("y ~ a", point).fit(cov_type="HC0").tvalues["a"] ** 2
    close(fit.wald_test("a = 0").statistic, right)


def test_fewer_hypotheses_or_more_replicates(point):
    fit = fit_msm("y ~ a + x", data=point)
    few, more = (fit.bootstrap(count, **QUIET) for count in (2, 20))
    advised("Test fewer at once, or draw more replicates", few.wald_test, "a = 0, x = 0")
    close(few.wald_test("a = 0").statistic, fit.params["a"] ** 2 / few.replicates["a"].var())
    slopes = fit.params[["a", "x"]]
    precision = np.linalg.inv(more.replicates[["a", "x"]].cov())
    close(more.wald_test("a = 0, x = 0").statistic, slopes @ precision @ slopes)


def test_a_contrast_is_given_its_reference(point):
    fit = fit_msm("I(y + 5) ~ a", data=point)
    regimes = {"all": {"a": 1}, "none": {"a": 0}}
    advised("without reference, the regime", fit.predict_regimes, regimes, contrast="ratio")
    means = (point["y"] + 5).groupby(point["a"]).mean()
    table = fit.predict_regimes(regimes, contrast="ratio", reference="none")
    close(table["estimate"].iloc[0], means[1] / means[0])


def test_rounded_times_leave_room_for_the_replicates(people, monkeypatch):
    monkeypatch.setattr(limits, "REPLICATE_CELLS", 2000)
    people["time"] = people["time"] + np.random.default_rng(1).uniform(size=len(people))
    exact, rounded = (
        fit_curves(f"Surv({time}, status > 0) ~ 1", data=people)
        for time in ("time", "ceiling(time)")
    )
    advised("round the times", exact.bootstrap, 20, **QUIET)
    close(rounded.bootstrap(20, **QUIET).table([3])["risk"], exact.table([3])["risk"])
