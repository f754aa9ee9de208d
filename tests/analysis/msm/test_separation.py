"""An adjustment level without events leaves the other coefficients those of the remaining rows."""

import numpy as np
import pandas as pd
import pytest
from cohorts import close, resample
from scipy.special import expit

import calmsm
from calmsm import NoEstimateWarning, fit_msm

REGIMES = {"treated": {"a": 1}, "untreated": {"a": 0}}
SMALL = r"no events on 5 rows of 5 patients \(id 0, 1, 2, 3, 4\)"
QUIET = {"seed": 1, "progress": False}
MODELS = {
    "logit": ("y", {"family": "binomial"}),
    "robust": ("y", {"family": "binomial", "cov_type": "robust"}),
    "probit": ("y", {"family": "binomial", "link": "probit"}),
    "cloglog": ("y", {"family": "binomial", "link": "cloglog"}),
    "log": ("y", {"family": "binomial", "link": "log"}),
    "poisson": ("y", {"family": "poisson"}),
    "cox": ("Surv(t, y)", {}),
}
quietly = pytest.mark.filterwarnings("ignore::calmsm.NoEstimateWarning")


@pytest.fixture
def people():
    random = np.random.default_rng(1)
    x = random.normal(size=300)
    data = pd.DataFrame({"id": np.arange(300), "x": x, "year": 2000 + random.integers(9, size=300)})
    data["a"] = 1 * (random.random(300) < expit(x / 2))
    data["w"] = random.uniform(0.5, 2, 300)
    data["t"] = random.exponential(np.exp(data["a"] / 2)).round(1) + 0.1
    data["site"] = np.where(data["id"] < 5, "small", random.choice(["east", "north"], 300))
    data["y"] = 1 * ((random.random(300) < expit(-0.3 - 0.8 * data["a"])) & (data["id"] >= 5))
    return data


def fit(data, model="logit", terms="a + year + site"):
    left, options = MODELS[model]
    return fit_msm(f"{left} ~ {terms}", "w", data=data, id="id", **options)


def numbers(result, terms):
    return result.tidy().set_index("term").loc[terms]


@pytest.mark.parametrize("model", MODELS)
def test_the_other_coefficients_are_those_of_the_remaining_rows(people, model):
    with pytest.warns(NoEstimateWarning, match=SMALL) as heard:
        found = fit(people, model)
    assert len(heard) == 1
    expected = fit(people[5:], model)
    terms = list(expected.params.index)
    close(numbers(found, terms), numbers(expected, terms), 1e-5)
    close(found.cov_params().loc[terms, terms], expected.cov_params(), 1e-5)
    assert numbers(found, "site[T.small]").isna().all()
    assert found.params.isna().sum() == 1
    close(found.predict()[5:], expected.predict(), 1e-4)
    assert found.predict()[:5].tolist() == [0] * 5


@quietly
def test_the_estimates_are_those_of_statsmodels(people):
    import statsmodels.api as sm

    rest = people[5:]
    columns = np.column_stack([np.ones(295), rest["a"], rest["site"] == "north"])
    model = sm.GLM(rest["y"], columns, sm.families.Binomial(), var_weights=rest["w"])
    expected = model.fit(cov_type="HC0", tol=1e-12)
    found = fit(people, "robust", "a + site")
    close([found.params[:3], found.bse[:3]], [expected.params, expected.bse])


@pytest.mark.parametrize("model", ["logit", "cox"])
def test_an_empty_reference_level_leaves_the_differences_of_the_others(people, model):
    expected = fit(people[5:], model)
    with pytest.warns(NoEstimateWarning, match=SMALL):
        found = fit(people.replace({"site": {"small": "a small"}}), model)
    assert found.params.dropna().index.tolist() == ["a", "year"]
    close(numbers(found, "a"), numbers(expected, "a"), 1e-5)
    difference = found.t_test("site[T.north] - site[T.east] = 0")
    close([*difference.effect, *difference.sd], numbers(expected, "site[T.north]")[:2], 1e-5)
    with pytest.raises(calmsm.CalmsmError, match="not estimable"):
        found.wald_test("site[T.north] = 0, a = 0")


@pytest.mark.parametrize("model", ["logit", "poisson", "cox"])
@pytest.mark.parametrize("terms", ["a * site", "site + a:site"])
def test_the_effects_at_the_other_sites_remain(people, model, terms):
    left, options = MODELS[model]
    people.loc[:4, "a"] = [0, 0, 1, 1, 1]
    weights = calmsm.fit_weights(people, id="id", denominator="a ~ x")
    with pytest.warns(NoEstimateWarning, match=SMALL):
        found = fit_msm(f"{left} ~ {terms}", weights, **options)
    expected = fit(people.assign(w=weights.weights)[5:], model, terms)
    kept = list(expected.params.index)
    close(numbers(found, kept), numbers(expected, kept), 1e-5)
    assert found.params.isna().sum() == 2
    with pytest.raises(calmsm.ConvergenceError, match=r"regimes depend on the effect of .*small"):
        found.predict_regimes(REGIMES)


def test_an_interaction_that_replicates_lack_is_told(people):
    people.loc[:4, ["a", "y"]] = [[0, 0], [0, 1], [1, 0], [1, 1], [1, 0]]
    weights = calmsm.fit_weights(people, id="id", denominator="a ~ x")
    found = fit_msm("y ~ a * site", weights, family="binomial")
    with pytest.warns(NoEstimateWarning, match="'a:site.T.small.' are left empty"):
        resampled = found.bootstrap(30, **QUIET)
    assert resampled.failures == 0
    close(resampled.bse["a"], resampled.replicates["a"].std())


@quietly
def test_a_function_is_told_which_term_fails_its_resamples(people):
    people.loc[0, "y"] = 1
    run = {"id": "id", "replicates": 10, **QUIET}
    with pytest.warns(NoEstimateWarning, match="for 'site.T.small.' .* Return only the terms"):
        calmsm.bootstrap(fit, people, **run)
    found = calmsm.bootstrap(lambda frame: fit(frame).params[["a"]], people, **run)
    close(found.replicates["a"], fit(people).bootstrap(10, **QUIET).replicates["a"], 1e-5)


def test_levels_with_no_events_and_with_only_events_at_once(people):
    people.loc[5:6, ["site", "y"]] = ["tiny", 1]
    with pytest.warns(NoEstimateWarning, match="7 patients .* 'site.T.small.', 'site.T.tiny.'"):
        found = fit(people)
    close(numbers(found, "a"), numbers(fit(people[7:]), "a"), 1e-5)
    assert found.predict()[4:6].tolist() == [0, 1]


def test_merging_the_level_gives_every_coefficient(people):
    assert fit(people.replace({"site": {"small": "east"}})).tidy().notna().all(axis=None)


@quietly
@pytest.mark.parametrize("model", ["logit", "cox"])
def test_regimes_give_the_level_no_risk(people, model):
    options = {"times": 1} if model == "cox" else {}
    found, rest = (fit(d, model).predict_regimes(REGIMES, **options) for d in (people, people[5:]))
    close(found[["estimate", "se"]], rest[["estimate", "se"]] * 295 / 300, 1e-5)


@quietly
def test_stacked_errors_agree_with_the_jackknife_of_single_patients(people):
    weights = calmsm.fit_weights(people, id="id", denominator="a ~ x")
    found = fit_msm("y ~ a + site", weights, family="binomial", cov_type="stacked")
    jackknife = found.jackknife(300, **QUIET)
    close(found.bse[:3], jackknife.bse[:3], 0.04)
    assert found.compare()["estimate"].isna().tolist() == [False, False, False, True] * 3


@quietly
def test_a_visit_without_events_has_no_hazard():
    data = calmsm.datasets.simulate_hiv(400, seed=1)
    data = data[data["visit"] <= 6]
    data = data[data.groupby("id")["death"].transform("first") == 0]
    keys = {"id": "id", "time": "visit", "family": "binomial"}
    first = data["visit"] == data["visit"].min()
    found, rest = (
        fit_msm("death ~ art + factor(visit)", data=d, **keys) for d in (data, data[~first])
    )
    close(numbers(found, "art"), numbers(rest, "art"), 1e-5)
    risks, later = (each.predict_regimes({"never": {"art": 0}}) for each in (found, rest))
    close(risks[["estimate", "se"]], [[0, 0], *later[["estimate", "se"]].to_numpy()], 1e-5, 1e-9)


@quietly
def test_the_coefficient_is_marked_wherever_it_is_shown(people, tmp_path):
    from matplotlib.figure import Figure

    found = fit(people)
    people.loc[0, "y"] = 1
    pooled = calmsm.pool([found, fit(people)])
    close(pooled.params["a"], (found.params["a"] + fit(people).params["a"]) / 2)
    for result in (found, pooled):
        assert result.params.isna().tolist() == [False] * 4 + [True]
        assert "Not estimable" in str(result.summary(True))
        assert "Not estimable" in str(result.t_test("site[T.small] = 0").summary())
        assert "Not estimable" not in str(result.t_test("a = 0").summary())
        labels = result.plot(Figure().add_subplot(), exponentiate=True).get_yticklabels()
        assert ["not estimable" in each.get_text() for each in labels] == [False] * 3 + [True]
        assert result.evalue()["evalue"].isna().tolist() == [False] * 3 + [True]
    report = found.report(tmp_path / "report.html", compare=True)
    assert "Not estimable" in report.read_text(encoding="utf-8")


@quietly
@pytest.mark.parametrize("model", ["logit", "poisson", "cox"])
@pytest.mark.parametrize("events", [0, 1])
def test_replicates_survive_and_equal_fits_to_their_own_rows(people, model, events):
    people = people[3:].reset_index(drop=True)
    people.loc[0, "y"] = events
    found = fit(people, model).bootstrap(40, **QUIET)
    assert found.failures == 0
    counts = found._fitted.resampled.counts(slice(None))
    is_absent = counts[:, :2].sum(axis=1) == 0
    assert is_absent.any()
    for number in [*range(4), is_absent.argmax()]:
        own = fit(resample(people, counts[number]), model).params
        close(found.replicates.iloc[number], own.reindex(found.params.index), 1e-5)
    draws = found.replicates["a"]
    close(
        numbers(found, "a")[["se", "lower", "upper"]],
        [draws.std(), *draws.quantile([0.025, 0.975])],
    )
    assert numbers(found, "site[T.small]")[1:].isna().all()


def test_a_coefficient_that_few_replicates_lack_rests_on_the_others(people):
    people.loc[:11, ["site", "y"]] = [["small", n] for n in [1] * 4 + [0] * 8]
    found = fit(people).bootstrap(200, **QUIET)
    draws = found.replicates["site[T.small]"]
    assert 0 < draws.isna().sum() <= 10
    close(numbers(found, "site[T.small]")[["se", "lower"]], [draws.std(), draws.quantile(0.025)])


@pytest.mark.parametrize("model", ["logit", "poisson", "cox"])
def test_separation_by_the_treatment_is_no_estimate(people, model):
    left, options = MODELS[model]
    people = people[5:].assign(y=lambda data: data["y"] * (1 - data["a"]))
    weights = calmsm.fit_weights(people, id="id", denominator="a ~ x")
    with pytest.raises(calmsm.ConvergenceError, match="effect of treatment in 'a'"):
        fit_msm(f"{left} ~ a + site", weights, **options)
    with pytest.raises(calmsm.ConvergenceError, match="No effect is left"):
        fit(people, model, "a")
    with pytest.warns(NoEstimateWarning, match="no finite estimate of 'a'"):
        found = fit(people, model)
    assert numbers(found, "a").isna().all()
    with pytest.raises(calmsm.ConvergenceError, match="regimes depend on the effect of 'a'"):
        found.predict_regimes(REGIMES)


def test_replicates_that_the_treatment_separates_are_never_used(people):
    people = people[5:].reset_index(drop=True)
    people.loc[people.query("a == 1 and y == 1").index[1:], "y"] = 0
    known = fit_msm(
        "y ~ a + site", calmsm.fit_weights(people, denominator="a ~ x"), family="binomial"
    )
    with pytest.warns(NoEstimateWarning, match="separation: MSM"):
        failures = known.bootstrap(30, **QUIET).failures
    with pytest.warns(NoEstimateWarning, match=f"of 'a' are left empty: in {failures} of 30"):
        found = fit(people).bootstrap(30, **QUIET)
    assert numbers(found, "a")[1:].isna().all()
    with pytest.warns(NoEstimateWarning, match=f"In {failures} of 30 bootstrap replicates"):
        assert found.predict_regimes(REGIMES)["lower"].min() > 1e-3


@quietly
def test_a_competing_event_may_have_an_empty_level(people):
    people["other"] = 1 * ((people["y"] == 0) & (people["id"] % 3 == 0))
    found = fit_msm("Surv(t, other) ~ a + site", "w", data=people, id="id", competing="y")
    close(found.competing.params, fit(people, "cox", "a + site").params)
    resampled = found.bootstrap(10, **QUIET)
    assert resampled.failures == 0
    close(resampled.competing.bse, fit(people, "cox", "a + site").bootstrap(10, **QUIET).bse)
    assert resampled.predict_regimes(REGIMES, times=1).notna().all(axis=None)
