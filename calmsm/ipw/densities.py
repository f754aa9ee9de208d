"""Each row's probability or density of its exposure, under the model that R's ipw would fit."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from calmsm import limits
from calmsm.analysis.failures import no_convergence, refuse_certain_levels, separation_text
from calmsm.analysis.model_predictions import (
    IntervalProbability,
    LinearPredictor,
    LinkMean,
    Means,
    Predictions,
    submodel_predictions,
)
from calmsm.analysis.regressors import Regressors, build_regressors
from calmsm.analysis.weights.submodel import build_submodel, slot_regressors, split_density
from calmsm.api.fitted_model import FittedModel
from calmsm.arrays import Bools, Floats, Ints
from calmsm.engine.process import Fits
from calmsm.errors import ConvergenceError, PortingWarning, PositivityWarning, VisitWarning
from calmsm.ipw.exposure import Exposure
from calmsm.messages import warn
from calmsm.models.cox import Cox
from calmsm.models.gee import Clusters, fit_gee
from calmsm.models.regression import RegressionFit
from calmsm.panel.table import Table
from calmsm.reporting.model_tables import ModelDescription, coefficient_table, describe_model

_SKIPPED_HAZARD = 0.1
# The log density, each level's probability, the coefficients, their covariance, and the means.
_Fit = tuple[Floats, list[Floats], Floats, Floats, Means]


class ExposureModel(NamedTuple):
    """A ResponseModel that is fitted once, and so holds its own probabilities."""

    name: str
    rows: Ints
    responses: Ints
    # What each row counts with. With type "cens" that is staying, on the flagged row too.
    log_density: Floats
    by_level: list[Floats]

    def probabilities(self, fits: Fits) -> list[Floats]:
        return self.by_level

    def log_probability(self, fits: Fits) -> Floats:
        return self.log_density


def fit_exposure(exposure: Exposure, role: str) -> tuple[ExposureModel, FittedModel]:
    """The numerator or the denominator: as the weights and the checks read it, and for the user."""
    response = exposure.response
    evaluator = exposure.evaluator
    rows = exposure.rows
    name = f"{role} model"
    predictor = exposure.formulas[role].single(role)
    is_cox = exposure.family == "survival"
    facts = {"Formula": f"{response.name} ~ {predictor.text}"}
    facts["Family"] = exposure.family if is_cox else f"{exposure.family} ({exposure.link})"
    if response.note:
        facts["Coding"] = response.note
    if response.levels:
        refuse_certain_levels(
            predictor, evaluator, rows, response.values, name, spares_groups=True, is_rate=is_cox
        )
    if response.levels and not is_cox:
        log_density, by_level, fitted = _categorical(exposure, role, facts)
    else:
        regressors = build_regressors(predictor, evaluator, rows, role, intercept=not is_cox)
        fit_model = _survival if is_cox else _gaussian
        log_density, by_level, params, covariance, means = fit_model(exposure, regressors, role)
        facts["Rows"] = f"{len(rows):,}"
        table = coefficient_table([regressors], params, covariance)
        fitted = FittedModel(
            ModelDescription(role, facts, table, regressors.aliased),
            Predictions(evaluator, rows, [LinearPredictor(regressors.released(), params)], means),
        )
    codes = response.values
    if exposure.type == "cens":
        codes = codes == 0
        by_level = [1 - by_level[0], by_level[0]]
    codes = codes.astype(np.int16) if response.levels else np.zeros(0, np.int16)
    return ExposureModel(name, rows, codes, log_density, by_level), fitted


def _separated(
    exposure: Exposure, role: str, regressors: Sequence[Regressors], fit: RegressionFit, index: Ints
) -> Bools:
    """The rows fitted with certainty; `index` has their covariate patterns. R goes on with them."""
    if not fit.converged[0]:
        raise no_convergence(f"{role} model", regressors, fit)
    if 0 not in fit.separated:
        return np.zeros(len(index), dtype=bool)
    certain: Bools = fit.separated[0][index]
    table = exposure.evaluator.table
    finding = separation_text(f"{role} model", regressors, fit, table, exposure.rows[certain])
    values = exposure.response.values
    # A Cox model is certain of rows relative to those that change, which are then not among them.
    if certain[values == 0].all() if exposure.family == "survival" else certain.all():
        raise ConvergenceError(f"{finding} Remove the term, or merge its sparse levels.")
    # Censoring weights need only a positive probability of staying, which is 1 where all stay.
    if exposure.type == "cens" and not values[certain].any():
        return certain
    # It is right to be certain of just the rows at a level that nobody leaves.
    before = np.roll(values, 1)
    settled = ~table.is_first[exposure.rows] & np.isin(before, before[certain])
    if (settled != certain).any() or (before != values)[certain].any():
        warn(
            PositivityWarning, f"{finding} The weights are R's, but positivity fails on those rows."
        )
    return certain


def _categorical(
    exposure: Exposure, role: str, facts: dict[str, str]
) -> tuple[Floats, list[Floats], FittedModel]:
    """As glm, multinom or polr: the log density, and each level's probability."""
    evaluator = exposure.evaluator
    rows = exposure.rows
    formula = exposure.formulas[role]
    family = exposure.family, exposure.link
    (component,) = split_density(formula, role, exposure.response, *family)
    regressors = slot_regressors(formula, role, component, evaluator, rows)
    visit = pd.factorize(evaluator.table.times[rows])[0]
    model = build_submodel(role, component, regressors, rows, np.arange(len(rows)), visit)
    case = exposure.case_weights[None]
    fit = model.regression.fit(case)
    index = model.regression.patterns.index
    certain = _separated(exposure, role, regressors, fit, index)
    counted = np.zeros(1) if exposure.type == "cens" else None
    fits = {model.name: fit}
    fitted = FittedModel(
        describe_model([model], fits, case, facts),
        submodel_predictions([model], fits, evaluator, *family, exposure.response.levels),
    )
    by_level = [np.where(certain, np.nan, each) for each in model.probabilities(fits)]
    return model.regression.fitted(fit, counted).log_density[0, index], by_level, fitted


def _survival(exposure: Exposure, regressors: Regressors, role: str) -> _Fit:
    """As coxph. A row's hazard is the baseline's jump at its own end, times its relative risk."""
    assert exposure.intervals is not None
    columns = regressors.basis.values
    event = exposure.response.values
    weights = exposure.case_weights[None]
    copies = np.ones((1, len(event)))
    stratum = np.zeros(len(event), dtype=np.intp)
    model = Cox(*exposure.intervals, event, stratum, columns, np.arange(len(event)))
    pooled = model.pool(weights, copies)
    fit = model.solve(pooled)
    certain = _separated(exposure, role, [regressors], fit, model.patterns.index)
    (information,), (jumps,) = model.at_solution(fit, pooled)
    if role == "denominator":
        _warn_of_skipped_hazard(exposure, model.times, jumps)
    own_jump = pd.Series(jumps, model.times).reindex(exposure.intervals.stop, fill_value=0.0)
    hazard = own_jump.to_numpy() * np.exp(fit.params[0] @ columns)
    log_density = -hazard
    if exposure.type != "cens":
        log_density[event == 1] = np.log(-np.expm1(-hazard[event == 1]))
    hazard[certain] = np.nan
    covariance = np.linalg.pinv(information * (weights @ event), 1e-10, hermitian=True)
    if (weights % 1).any():
        # coxph takes weights that are not counts for sampling weights.
        influence = covariance @ (model.score_residuals(fit, weights, copies) * weights)
        covariance = influence @ influence.T
    means = IntervalProbability(exposure.evaluator.table.time, model.times, jumps)
    return log_density, [np.exp(-hazard), -np.expm1(-hazard)], fit.params[0], covariance, means


def _gaussian(exposure: Exposure, regressors: Regressors, role: str) -> _Fit:
    """As geeglm; or, without a working correlation, as glm."""
    table = exposure.evaluator.table
    dose = exposure.response.values
    columns = regressors.basis.values
    weights = exposure.case_weights
    wave = pd.factorize(table.times, sort=True)[0]
    corstr = exposure.corstr or "independence"
    if role == "denominator":
        _check_waves(corstr, table, wave)
    fit = fit_gee(dose, columns, table.patient, wave, corstr, weights)
    variance = np.average(fit.residuals**2, weights=weights)
    covariance = fit.covariance
    if not fit.converged or variance <= 1e-24 * dose.var():
        raise ConvergenceError(
            f"The {role} model of {exposure.response.name!r} did not converge, or fits it exactly. "
            "Check its terms, or try corstr='independence'. If it never changes within a patient, "
            "use ipwpoint() on each patient's first row."
        )
    if exposure.corstr is None:
        dispersion = weights @ fit.residuals**2 / (len(dose) - len(columns))
        covariance = dispersion * np.linalg.pinv((columns * weights) @ columns.T)
        variance = fit.residuals.var(ddof=1)
    log_density = -(fit.residuals**2 / variance + np.log(2 * np.pi * variance)) / 2
    return log_density, [], fit.params, covariance, LinkMean("identity")


def _warn_of_skipped_hazard(exposure: Exposure, times: Floats, jumps: Floats) -> None:
    """A row counts only the baseline's jump at its own end, so it must hold no other jump."""
    assert exposure.intervals is not None
    start, stop = exposure.intervals
    table = exposure.evaluator.table
    running = np.append(0, np.cumsum(jumps))
    entry = np.searchsorted(times, start, side="right")
    inside, whole = (np.searchsorted(times, stop, side) for side in ("left", "right"))
    skipped = (running[inside] - running[entry]).sum() / (running[whole] - running[entry]).sum()
    if skipped > _SKIPPED_HAZARD:
        warn(
            VisitWarning,
            f"With family='survival' a row counts only the hazard at its own {table.time!r}, as "
            f"in R. But {exposure.response.name!r} changes for other patients within "
            f"{table.describe(exposure.rows[inside > entry])}, so {skipped:.0%} of the hazard is "
            "left out of the weights. Put all patients on one schedule, as split_followup() does, "
            "and give the visit's number as timevar, with tstart from tstartfun().",
        )


def _check_waves(corstr: str, table: Table, wave: Ints) -> None:
    """Correlations by time need a schedule: `wave` is the rank of a row's time among all."""
    clusters = Clusters(table.patient, wave)
    if corstr in ("independence", "exchangeable") or not clusters.pairs:
        return
    remedy = "Give timevar as the visit's number, or use corstr='exchangeable' or 'independence'."
    if corstr == "unstructured" and clusters.waves > limits.UNSTRUCTURED_TIMES:
        raise limits.LimitError(
            f"Column {table.time!r} has {clusters.waves:,} distinct times; the limit for "
            f"corstr='unstructured' is {limits.UNSTRUCTURED_TIMES:,}. {remedy}"
        )
    if corstr == "ar1" and clusters.work > limits.IRREGULAR_PAIRS_A_ROW * max(len(table), 10**6):
        raise limits.LimitError(
            f"Column {table.time!r} gives {clusters.pairs:,} pairs of one patient's rows at "
            f"irregular times, too many for corstr='ar1'. Check {table.id!r}. {remedy}"
        )
    if (adjacent := np.mean(np.diff(wave)[~table.is_first[1:]] == 1)) < 0.5:
        warn(
            PortingWarning,
            f"Column {table.time!r} has irregular times: only {adjacent:.0%} of the steps from a "
            f"patient's row to their next are between neighbours among its {clusters.waves:,} "
            f"distinct values, in which corstr={corstr!r} counts lags. R's geeglm may then fail to "
            f"estimate the correlation, and its weights can differ widely from these. {remedy}",
        )
