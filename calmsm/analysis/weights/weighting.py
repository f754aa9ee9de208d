"""The weights of fit_weights: their estimate, their Study, and why they may have no solution."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from calmsm.analysis.failures import refuse_failed_models
from calmsm.analysis.processes import ModelledDropout, ModelledTreatment
from calmsm.analysis.study import Study, Weighting, source_of
from calmsm.analysis.weights.compiler import Analysis, compile_weights
from calmsm.arrays import Floats, Ints
from calmsm.engine.pipeline import Estimator, Pipeline
from calmsm.engine.weights import (
    NO_SOLUTION,
    RefittedWeights,
    WeightEstimate,
    find_conflict,
    point_estimate,
    row_weights,
)
from calmsm.errors import CalibrationError, CalmsmError
from calmsm.messages import listing
from calmsm.panel.table import Table


@dataclass(frozen=True, eq=False)
class JointWeighting(Weighting):
    """Weights that are calibrated over all the visits at once, as in the paper."""

    analysis: Analysis

    @cached_property
    def estimate(self) -> WeightEstimate:
        return point_estimate(self.analysis.problem)

    def places(self, rows: Ints) -> Ints:
        """The grid row whose weight is reported on each of the table's `rows`."""
        follow = self.analysis.follow
        place = np.full(len(follow.table), -1, dtype=np.int32)
        place[self.reported] = follow.reported
        return place[rows]

    def study(self) -> Study:
        analysis = self.analysis
        follow = analysis.follow
        is_used = np.zeros(len(follow.table), dtype=bool)
        is_used[follow.row[follow.used]] = True
        rows = np.flatnonzero(is_used).astype(np.int32)
        lost = np.zeros(len(follow.table), dtype=np.int16)
        lost[follow.last_row] = np.maximum(follow.ending, 0)
        return Study(
            analysis.spec,
            analysis.cohort,
            follow.schedule,
            follow.patient_codes,
            rows,
            self.on_rows(rows),
            source_of(analysis.spec.initial, analysis.submodels),
            self,
            [each.modelled for each in analysis.treatments],
            None if analysis.dropout is None else analysis.dropout.modelled,
            self.estimate.fits,
            lost,
            analysis.survey,
            is_final=follow.final,
            is_closing=follow.closing,
        )

    def on_rows(self, rows: Ints) -> Floats:
        if self.estimate.failures:
            self.refuse_failure()
        return row_weights(self.estimate, self.places(rows))[0]

    def pipeline(self, study: Study, estimator: Estimator, cluster: Ints) -> Pipeline:
        patients = np.searchsorted(study.patient_codes, self.analysis.follow.patient_codes)
        weights = RefittedWeights(
            self.analysis.problem, self.estimate.warm_start(), self.places(study.rows), patients
        )
        is_by_patient = cluster.max() + 1 == len(study.patient_codes)
        idle = len(study.table.ids) - len(study.patient_codes) if is_by_patient else 0
        return Pipeline(weights, estimator, cluster, idle)

    def without_dropout(self) -> Weighting:
        spec = replace(self.analysis.spec, dropout=None, initial=None)
        return JointWeighting(compile_weights(spec, self.analysis.cohort))

    def with_calibration(self, calibrate: bool, penalty: float | None = None) -> Weighting:
        own = self.analysis.problem
        problem = replace(own, calibrate=calibrate, penalty=penalty or own.penalty)
        return JointWeighting(replace(self.analysis, problem=problem))

    @property
    def penalty(self) -> float | None:
        shrinkage = self.estimate.shrinkage
        return None if shrinkage is None else float(shrinkage.rho[0])

    @property
    def table(self) -> Table:
        return self.analysis.follow.table

    @property
    def reported(self) -> Ints:
        return self.analysis.follow.row[self.analysis.follow.reported]

    def initial(self) -> Floats:
        return self.estimate.initial[0][self.analysis.follow.reported]

    def final(self) -> Floats:
        if self.estimate.failures:
            self.refuse_failure()
        return self.estimate.weights[0][self.analysis.follow.reported]

    def factors(self) -> dict[str, Floats]:
        follow = self.analysis.follow
        fits = self.estimate.fits
        factors = {}
        for process in self.analysis.problem.processes:
            # With supplied weights a denominator need not have a fit.
            is_fitted = all(fits[m.name].converged[0] for m in process.models if m.fixed is None)
            for name, log in process.log_factors(fits).items():
                factor = np.exp(follow.grid.cumulate(log[0].copy()))[follow.reported]
                factors[name] = factor if is_fitted else np.full(len(factor), np.nan)
        return factors

    def refuse_failure(self) -> None:
        """Raise if the weights have no estimate."""
        analysis = self.analysis
        failure = self.estimate.failures.get(0)
        processes: list[ModelledTreatment | ModelledDropout] = [
            each.modelled for each in analysis.compiled
        ]
        fits = {m.name: self.estimate.fits[m.name] for m in analysis.problem.needed_models}
        refuse_failed_models(processes, fits, failure, analysis.cohort.evaluator)
        if failure == NO_SOLUTION:
            raise self._no_solution()
        if failure is not None:
            rows = analysis.follow.row[~np.isfinite(self.estimate.initial[0])]
            raise CalmsmError(
                "The initial weight is too large for floating point on "
                f"{analysis.follow.table.describe(rows)}. Look for extreme covariate values there, "
                "or add the main terms to the numerator."
            )

    def _no_solution(self) -> CalibrationError:
        analysis = self.analysis
        labels = analysis.labels
        conflict = find_conflict(self.estimate, *analysis.to_labelled())
        names = listing((labels[index] for index in conflict), 25, quote=False)
        penalty = "penalty='auto'" if analysis.spec.penalty is None else "a larger penalty"
        plain = "maximum-likelihood" if analysis.spec.learners is None else "uncalibrated"
        return CalibrationError(
            f"No positive weights meet these restrictions together (the most strained first): "
            f"{names}. There are {len(labels)} restrictions on {analysis.follow.grid.patients:,} "
            f"patients. Pass {penalty}, which accepts a little imbalance. Or balance fewer terms "
            "(treatment_balance=, censoring_balance=) or merge sparse levels; or pass "
            f"calibrate=False for the {plain} weights."
        )
