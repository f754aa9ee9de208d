"""Each row's chance or density of its exposure, under the model that R's ipw would fit."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from calmsm.analysis.certain_levels import refuse_certain_levels
from calmsm.analysis.failures import no_convergence, separation_text
from calmsm.analysis.model_predictions import (
    IntervalProbability,
    LinearPredictor,
    LinkMean,
    Means,
    Predictions,
    submodel_predictions,
)
from calmsm.analysis.msm.left_side import Intervals
from calmsm.analysis.regressors import Regressors, build_regressors
from calmsm.analysis.responses import Response
from calmsm.analysis.weights.submodel import build_submodel, slot_regressors, split_density
from calmsm.api.fitted_model import FittedModel
from calmsm.arrays import Floats, Ints
from calmsm.checks.assignment import warn_of_fixed_course
from calmsm.errors import ConvergenceError, PositivityWarning
from calmsm.formula.evaluate import Evaluator
from calmsm.formula.terms import Formula
from calmsm.ipw import checks
from calmsm.messages import warn
from calmsm.models.cox import Cox
from calmsm.models.gee import fit_gee
from calmsm.models.regression import RegressionFit
from calmsm.reporting.model_tables import ModelDescription, coefficient_table, describe_model


class _Fit(NamedTuple):
    logs: Floats
    params: Floats
    covariance: Floats
    means: Means


@dataclass(frozen=True, eq=False)
class Exposure:
    """The modelled rows. With `staying`, each counts with its chance of the lowest level."""

    evaluator: Evaluator
    rows: Ints
    response: Response
    family: str
    link: str
    # A weight in the fits for each of the table's rows.
    survey: Floats | None = None
    staying: bool = False
    intervals: Intervals | None = None
    # The working correlation of a repeated gaussian exposure.
    corstr: str | None = None

    @property
    def _weights(self) -> Floats:
        return np.ones(len(self.rows)) if self.survey is None else self.survey[self.rows]

    @property
    def _patient(self) -> Ints:
        return self.evaluator.table.patient[self.rows]

    def log_density(self, formula: Formula, role: str) -> tuple[Floats, FittedModel]:
        facts = {"Formula": f"{self.response.name} ~ {formula.single(role).text}"}
        facts["Family"] = self.family + f" ({self.link})" * (self.family != "survival")
        if self.response.note:
            facts["Coding"] = self.response.note
        if self.family != "gaussian":
            values, name = self.response.values, f"{role} model"
            refuse_certain_levels(
                formula.parts[0],
                self.evaluator,
                self.rows,
                values,
                name,
                spares_groups=True,
                is_rate=self.family == "survival",
            )
        if self.family not in ("survival", "gaussian"):
            return self._categorical(formula, role, facts)
        is_cox = self.family == "survival"
        regressors = build_regressors(
            formula.parts[0], self.evaluator, self.rows, role, intercept=not is_cox
        )
        fit = (self._survival if is_cox else self._gaussian)(regressors, role)
        self._check_course(role, fit.logs)
        facts["Rows"] = f"{len(self.rows):,}"
        table = coefficient_table([regressors], fit.params, fit.covariance)
        predictor = LinearPredictor(regressors.released(), fit.params)
        return fit.logs, FittedModel(
            ModelDescription(role, facts, table, regressors.aliased),
            Predictions(self.evaluator, self.rows, [predictor], fit.means),
        )

    def _check_course(self, role: str, logs: Floats, lowest: Floats | None = None) -> None:
        if role == "denominator" and not self.staying:
            name, levels, values = self.response.name, self.response.levels, self.response.values
            warn_of_fixed_course(name, levels, values, self._patient, logs, checks.REMEDIES, lowest)

    def _check(
        self, role: str, regressors: Sequence[Regressors], fit: RegressionFit, kind: Ints
    ) -> None:
        if not fit.converged[0]:
            raise no_convergence(f"{role} model", regressors, fit)
        if 0 not in fit.separated:
            return
        certain, table = fit.separated[0][kind], self.evaluator.table
        finding = separation_text(f"{role} model", regressors, fit, table, self.rows[certain])
        if certain.all():
            raise ConvergenceError(f"{finding} Remove the term, or merge its sparse levels.")
        if not checks.is_settled(self.response, self._patient, certain):
            warn(
                PositivityWarning,
                f"{finding} The weights are R's, but positivity fails on those rows.",
            )

    def _categorical(
        self, formula: Formula, role: str, facts: dict[str, str]
    ) -> tuple[Floats, FittedModel]:
        (component,) = split_density(formula, role, self.response, self.family, self.link)
        regressors = slot_regressors(formula, role, component, self.evaluator, self.rows)
        own_case, case = np.arange(len(self.rows)), self._weights[None]
        visit = pd.factorize(self.evaluator.table.times[self.rows])[0]
        model = build_submodel(role, component, regressors, self.rows, own_case, visit)
        fit, kind = model.regression.fit(case), model.regression.patterns.index
        self._check(role, regressors, fit, kind)
        lowest = model.regression.fitted(fit, np.zeros(1)).log_density[0, kind]
        logs = lowest if self.staying else model.regression.fitted(fit).log_density[0, kind]
        self._check_course(role, logs, lowest)
        fits, levels = {model.name: fit}, self.response.levels
        return logs, FittedModel(
            describe_model([model], fits, case, facts),
            submodel_predictions([model], fits, self.evaluator, self.family, self.link, levels),
        )

    def _survival(self, regressors: Regressors, role: str) -> _Fit:
        assert self.intervals is not None
        columns, event, table = regressors.basis.values, self.response.values, self.evaluator.table
        weights, copies = self._weights[None], np.ones((1, len(event)))
        stratum, own_case = np.zeros(len(event), dtype=np.intp), np.arange(len(event))
        model = Cox(*self.intervals, event, stratum, columns, own_case)
        pooled = model.pool(weights, copies)
        fit = model.solve(pooled)
        self._check(role, [regressors], fit, model.patterns.index)
        (information,), (jumps,) = model.at_solution(fit, pooled)
        if role == "denominator":
            name = self.response.name
            checks.warn_of_skipped_hazard(
                name, self.intervals, model.times, jumps, table, self.rows
            )
        own_jump = pd.Series(jumps, model.times).reindex(self.intervals.stop, fill_value=0.0)
        hazard = own_jump.to_numpy() * np.exp(fit.params[0] @ columns)
        logs, changes = -hazard, (event == 1) & (not self.staying)
        logs[changes] = np.log(-np.expm1(-hazard[changes]))
        covariance = np.linalg.pinv(information * (weights @ event), 1e-10, hermitian=True)
        if (weights % 1).any():
            # coxph takes weights that are not counts for sampling weights.
            influence = covariance @ (model.score_residuals(fit, weights, copies) * weights)
            covariance = influence @ influence.T
        return _Fit(
            logs, fit.params[0], covariance, IntervalProbability(table.time, model.times, jumps)
        )

    def _gaussian(self, regressors: Regressors, role: str) -> _Fit:
        table, columns, weights = self.evaluator.table, regressors.basis.values, self._weights
        wave, structure = pd.factorize(table.times, sort=True)[0], self.corstr or "independence"
        if role == "denominator":
            checks.check_waves(structure, table, wave)
        fit = fit_gee(self.response.values, columns, self._patient, wave, structure, weights)
        variance, covariance = np.average(fit.residuals**2, weights=weights), fit.covariance
        if not fit.converged or variance <= 1e-24 * self.response.values.var():
            self._check_course(role, fit.residuals)
            raise ConvergenceError(
                f"The {role} model of {self.response.name!r} did not converge, or fits it exactly. "
                "Check its terms, or try corstr='independence'."
            )
        if self.corstr is None:
            dispersion = weights @ fit.residuals**2 / (len(self.rows) - len(columns))
            covariance = dispersion * np.linalg.pinv((columns * weights) @ columns.T)
            variance = fit.residuals.var(ddof=1)
        logs = -(fit.residuals**2 / variance + np.log(2 * np.pi * variance)) / 2
        return _Fit(logs, fit.params, covariance, LinkMean("identity"))
