"""Each row's chance or density of its exposure, under the model that R's ipw would fit."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from calmsm.analysis.msm.left_side import Intervals
from calmsm.analysis.regressors import Regressors, build_regressors
from calmsm.analysis.responses import Response
from calmsm.analysis.weights.refusals import no_convergence, separation_text
from calmsm.analysis.weights.submodel import build_submodel, slot_regressors, split_density
from calmsm.api.fitted_model import FittedModel
from calmsm.arrays import Floats, Ints
from calmsm.diagnostics.model_tables import ModelDescription, coefficient_table, describe_model
from calmsm.errors import ConvergenceError, PositivityWarning
from calmsm.formula.evaluate import Evaluator
from calmsm.formula.terms import Formula
from calmsm.messages import warn
from calmsm.models.cox import Cox
from calmsm.models.gee import fit_gee
from calmsm.models.regression import RegressionFit


@dataclass(frozen=True, eq=False)
class Exposure:
    """The modelled rows. With `staying`, each counts with its chance of the lowest level."""

    evaluator: Evaluator
    rows: Ints
    response: Response
    family: str
    link: str
    staying: bool = False
    intervals: Intervals | None = None
    # The working correlation of a repeated gaussian exposure.
    corstr: str | None = None

    def log_density(self, formula: Formula, role: str) -> tuple[Floats, FittedModel]:
        facts = {"Formula": f"{self.response.name} ~ {formula.single(role).text}"}
        facts["Family"] = self.family + f" ({self.link})" * (self.family != "survival")
        if self.response.note:
            facts["Coding"] = self.response.note
        if self.family not in ("survival", "gaussian"):
            return self._categorical(formula, role, facts)
        is_cox = self.family == "survival"
        regressors = build_regressors(
            formula.parts[0], self.evaluator, self.rows, role, intercept=not is_cox
        )
        logs, *estimates = (self._survival if is_cox else self._gaussian)(regressors, role)
        facts["Rows"] = f"{len(self.rows):,}"
        table = coefficient_table([regressors], *estimates)
        return logs, FittedModel(ModelDescription(role, facts, table, regressors.aliased))

    def _check(
        self, role: str, regressors: Sequence[Regressors], fit: RegressionFit, kind: Ints
    ) -> None:
        if not fit.converged[0]:
            raise no_convergence(f"{role} model", regressors, fit)
        if 0 in fit.separated:
            rows, table = self.rows[fit.separated[0][kind]], self.evaluator.table
            finding = separation_text(f"{role} model", regressors, fit, table, rows)
            if len(rows) == len(self.rows):
                raise ConvergenceError(f"{finding} Remove the term, or merge its sparse levels.")
            warn(
                PositivityWarning,
                f"{finding} The weights are R's, but positivity fails on those rows.",
            )

    def _categorical(
        self, formula: Formula, role: str, facts: dict[str, str]
    ) -> tuple[Floats, FittedModel]:
        (component,) = split_density(formula, role, self.response, self.family, self.link)
        regressors = slot_regressors(formula, role, component, self.evaluator, self.rows)
        one_case, case = np.zeros(len(self.rows), dtype=np.intp), np.ones((1, 1))
        visit = pd.factorize(self.evaluator.table.times[self.rows])[0]
        model = build_submodel(role, component, regressors, self.rows, one_case, visit)
        fit, kind = model.regression.fit(case), model.regression.pooling.kind
        self._check(role, regressors, fit, kind)
        response = model.regression.response * (not self.staying)
        logs = model.regression.fitted(fit, response).log_density[0, kind]
        return logs, FittedModel(describe_model([model], {model.name: fit}, case, facts))

    def _survival(self, regressors: Regressors, role: str) -> tuple[Floats, Floats, Floats]:
        assert self.intervals is not None
        columns, event = regressors.basis.values, self.response.values
        zeros, case = np.zeros(len(event), dtype=np.intp), np.ones((1, 1))
        model = Cox(*self.intervals, event, zeros, columns, zeros)
        fit = model.fit(case, case)
        self._check(role, [regressors], fit, model.pooling.kind)
        (information,), (jumps,) = model.at_fit(fit, case, case)
        own_jump = pd.Series(jumps, model.times).reindex(self.intervals.stop, fill_value=0.0)
        hazard = own_jump.to_numpy() * np.exp(fit.params[0] @ columns)
        logs, changes = -hazard, (event == 1) & (not self.staying)
        logs[changes] = np.log(-np.expm1(-hazard[changes]))
        return logs, fit.params[0], np.linalg.pinv(information * event.sum(), 1e-10, hermitian=True)

    def _gaussian(self, regressors: Regressors, role: str) -> tuple[Floats, Floats, Floats]:
        table, columns = self.evaluator.table, regressors.basis.values
        patient, wave = table.patient[self.rows], pd.factorize(table.times[self.rows], sort=True)[0]
        fit = fit_gee(self.response.values, columns, patient, wave, self.corstr or "independence")
        variance, covariance = np.mean(fit.residuals**2), fit.covariance
        if not fit.converged or variance <= 1e-24 * self.response.values.var():
            raise ConvergenceError(
                f"The {role} model of {self.response.name!r} did not converge, or fits it exactly. "
                "Check its terms, or try corstr='independence'."
            )
        if self.corstr is None:
            covariance = np.eye(len(columns)) * variance / (len(self.rows) - len(columns))
            variance = fit.residuals.var(ddof=1)
        logs = -(fit.residuals**2 / variance + np.log(2 * np.pi * variance)) / 2
        return logs, fit.params, covariance
