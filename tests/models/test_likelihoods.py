"""The likelihoods against numerical derivatives, and the fits against statsmodels."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from cohorts import JOINT, close, is_last, lagged
from statsmodels.miscmodels.ordinal_model import OrderedModel

import calmsm
from calmsm.models.families import FAMILIES
from calmsm.models.glm import GLM, GLM_LINKS


def check_derivatives(likelihood, response, random):
    etas = [c + random.uniform(-0.05, 0.05, (1, len(response))) for c in likelihood.start(response)]
    at, step = likelihood.evaluate(response, etas), 1e-6
    for m in range(len(etas)):
        up, down = (
            likelihood.evaluate(response, [eta + h * (k == m) for k, eta in enumerate(etas)])
            for h in (step, -step)
        )
        close(at.score[m], (up.log_density - down.log_density) / (2 * step), 1e-6, 1e-8)
        for k in range(m, len(etas)):
            numerical = (down.score[k] - up.score[k]) / (2 * step)
            close(numerical, at.curvature.get((m, k), 0 * numerical), 1e-6, 1e-8)


@pytest.mark.parametrize(("name", "link"), [(n, k) for n, f in FAMILIES.items() for k in f.links])
def test_treatment_scores_are_derivatives(name, link):
    random, family = np.random.default_rng(1), FAMILIES[name]
    levels = [] if family.continuous else list("abcd"[: family.most_levels])
    treatment = random.integers(len(levels), size=60) * 1.0 if levels else random.normal(size=60)
    for component in family.components(treatment, levels, link, 1):
        check_derivatives(component.likelihood, component.response, random)


@pytest.mark.parametrize(
    ("name", "link"), [(n, k) for n, links in GLM_LINKS.items() for k in links]
)
def test_outcome_scores_are_derivatives(name, link):
    random = np.random.default_rng(2)
    response = random.integers(2, size=60) * 1.0 if name == "binomial" else random.gamma(2, 1, 60)
    check_derivatives(GLM(name, link, response), response, random)


def denominator(data, formula, **options):
    return calmsm.fit_weights(data, denominator=formula, **options).models["denominator"]


@pytest.fixture
def first(paper):
    return lagged(paper, "x1", "x3").query("visit == 1")


@pytest.mark.parametrize("link", ["logit", "probit"])
def test_binomial_model(first, link):
    ours = denominator(first, "a0 ~ lag_x1 + lag_x3", link=link)
    theirs = getattr(smf, link)("a0 ~ lag_x1 + lag_x3", first).fit(disp=0)
    close(ours.params, theirs.params)
    close(ours.bse, theirs.bse, 1e-5)


def test_multinomial_model(first):
    ours = denominator(first, "a ~ lag_x1", family="multinomial")
    close(ours.params, smf.mnlogit("a ~ lag_x1", first).fit(disp=0).params.T.to_numpy().ravel())


def test_ordinal_model(first):
    first = first.assign(lag_x1=first["lag_x1"] + 3)
    ours = denominator(first, "a ~ lag_x1", family="ordinal")
    model = OrderedModel(first["a"], first[["lag_x1"]], distr="logit")
    theirs = model.fit(method="newton", disp=0)
    cuts = model.transform_threshold_params(theirs.params.to_numpy())[1:-1]
    close(ours.params, [theirs.params.iloc[0], *cuts], 1e-4)
    close(ours.bse[:2], theirs.bse[:2], 1e-3)


def test_sequential_steps_take_their_own_terms(first):
    ours = denominator(first, "a ~ lag_x1 | lag_x3", family="sequential")
    steps = smf.logit("a0 ~ lag_x1", first), smf.logit("a1 ~ lag_x3", first.query("a0 == 1"))
    close(ours.params, np.concatenate([step.fit(disp=0).params for step in steps]))


def test_censoring_model_is_of_staying(paper, joint):
    at_risk = paper.assign(stays=1 - is_last(paper)).query("visit < 10")
    formula = "stays " + JOINT["censoring"].replace("factor", "C")
    close(joint.models["censoring"].params, smf.logit(formula, at_risk).fit(disp=0).params)


@pytest.mark.filterwarnings("ignore:The .* link function does not respect")
@pytest.mark.parametrize(
    ("family", "link", "formula", "theirs"),
    [
        ("gamma", "log", "years ~ on + sex", sm.families.Gamma(sm.families.links.Log())),
        ("Gamma", None, "years ~ on + sex", sm.families.Gamma()),
        ("gaussian", "log", "years ~ on", sm.families.Gaussian(sm.families.links.Log())),
        ("poisson", "sqrt", "count ~ on", sm.families.Poisson(sm.families.links.Sqrt())),
        ("binomial", "probit", "died ~ day", sm.families.Binomial(sm.families.links.Probit())),
        ("binomial", "identity", "died ~ on", sm.families.Binomial(sm.families.links.Identity())),
    ],
)
def test_glm(long, family, link, formula, theirs):
    fit = calmsm.fit_msm(formula, "w", data=long, id="id", family=family, link=link)
    expected = smf.glm(formula, long, family=theirs, var_weights=long["w"]).fit(tol=1e-13)
    close(fit.params, expected.params)
    close(fit.predict(), expected.fittedvalues)


def test_cox_with_one_row_per_patient(long):
    last = long.sort_values("day").groupby("id").tail(1)
    fit = calmsm.fit_msm("Surv(day, died + 1) ~ sex + dose", data=last)
    theirs = smf.phreg("day ~ sex + dose", last, status=last["died"].to_numpy(), ties="efron")
    close(fit.params, theirs.fit().params)
    assert "2 is an event" in str(fit.summary())


def test_a_large_fit_equals_statsmodels():
    data = lagged(calmsm.datasets.simulate_paper(10_000, seed=1), "x1", "x3").query("visit > 0")
    ours = denominator(data.drop(columns="id"), "a0 ~ lag_x1 + lag_x3", calibrate=False)
    close(ours.params, smf.logit("a0 ~ lag_x1 + lag_x3", data).fit(disp=0).params)
