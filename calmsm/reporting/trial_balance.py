"""Balance in an emulated trial: in each step, the clones that stay against those that leave."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from calmsm.analysis.trial.weighting import BalanceTerms, TrialWeighting, balance_terms
from calmsm.arrays import Floats, sum_by
from calmsm.engine.trial.clones import Step
from calmsm.engine.trial.estimate import Weigher
from calmsm.formula.evaluate import Evaluator
from calmsm.formula.terms import Predictor
from calmsm.messages import choose
from calmsm.reporting.account import WEIGHTINGS, where_defined
from calmsm.reporting.balance_marks import PRECISION, noise_of


class _Tally:
    """One process's steps under one set of weights, each counting by its number at risk."""

    def __init__(self, weigher: Weigher, terms: Floats, spread: Floats) -> None:
        self._weigher = weigher
        self._terms = terms
        self._spread = spread[:, None]
        self._share = 0.0
        # Clones of one patient share rows, so their noise does not average out.
        self._by_row = np.zeros(terms.shape[1])
        self._by_patient = np.zeros((len(terms), weigher.case.shape[1]))
        self._has_left = np.zeros(weigher.case.shape[1], dtype=bool)

    def add(self, step: Step, before: Floats, after: Floats) -> None:
        """`before` are the weights of those at risk, and `after` those of the uncensored."""
        clones = self._weigher.clones
        rows = clones.rows_of(step)
        patient = clones.patient[step.clones]
        size = self._weigher.case[0, patient].sum()
        at_risk = before / before.sum()
        x = self._terms.take(rows, axis=1) / self._spread
        x -= (x @ at_risk)[:, None]
        coefficients = -size * at_risk
        coefficients[: step.uncensored] += size * after / after.sum()
        self._share += size * at_risk[step.uncensored :].sum()
        self._by_row[rows] += coefficients
        self._by_patient += sum_by(x * coefficients, patient, len(self._has_left))
        self._has_left[patient[step.uncensored :]] = True

    def result(self) -> tuple[Floats, int, Floats]:
        """Each term's imbalance, the number of patients who leave, and each term's noise."""
        share = self._share or np.nan
        noise = noise_of(self._by_row @ self._by_row, (self._by_patient**2).sum(axis=1))
        return self._by_patient.sum(axis=1) / share, int(self._has_left.sum()), noise / share


def trial_balance(
    weighting: TrialWeighting,
    by_visit: bool,
    own: Predictor | None,
    evaluator: Evaluator,
    process: str | None,
) -> pd.DataFrame:
    """Of the balanced terms; or of the user's `own`, which `evaluator` reads."""
    names = list(weighting.balanced)
    if process is not None:
        names = [choose("process", process, names)]
    at_risk = {name: weighting.balanced[name].rows for name in names}
    columns = {name: weighting.balanced[name] for name in names}
    if own is not None:
        at_risk = {name: weighting.rows_for(own, evaluator, name) for name in names}
        for name, narrowed in zip(names, where_defined(own, evaluator, list(at_risk.items()))):
            columns[name] = balance_terms([narrowed], evaluator, at_risk[name], "terms")
    spreads = {name: columns[name].values[:, at_risk[name]].std(axis=1) for name in names}
    initial = weighting.uncalibrated()
    weighers = [replace(initial, log_probabilities={}), initial]
    if (calibration := weighting.problem.calibration) is not None:
        weighers.append(replace(initial, calibration=calibration))
    rows = []
    for arm, strategy in enumerate(weighting.protocol.names):
        found = [_measure(weigher, arm, columns, spreads, by_visit) for weigher in weighers]
        for name in names:
            results = [each[name] for each in found]
            rows += [(strategy, name, *row) for row in _rows(columns[name].labels, results)]
    headings = ["strategy", "process", "term", "time", *WEIGHTINGS, *PRECISION]
    table = pd.DataFrame(rows, columns=headings)
    return table if by_visit else table.drop(columns="time")


_ByTime = dict[int, tuple[Floats, int, Floats]]


def _measure(
    weigher: Weigher,
    arm: int,
    columns: dict[str, BalanceTerms],
    spreads: dict[str, Floats],
    by_visit: bool,
) -> dict[str, _ByTime]:
    """Each process's results in an arm, by follow-up; or of all its steps, under the time 0."""
    results: dict[str, _ByTime] = {name: {} for name in columns}
    tallies: dict[str, _Tally] = {}

    def watch(step: Step, before: Floats, after: Floats) -> None:
        if (name := step.process) not in columns:
            return
        if name not in tallies:
            tallies[name] = _Tally(weigher, columns[name].values, spreads[name])
        tallies[name].add(step, before[0], after[0])
        if by_visit:
            results[name][step.followup] = tallies.pop(name).result()

    weigher.walk(arm, watch=watch)
    for name, tally in tallies.items():
        results[name][0] = tally.result()
    return results


def _rows(labels: list[str], results: list[_ByTime]) -> Iterator[tuple[object, ...]]:
    """A row for each term and time. `results` go by weighting, and the last is the final one."""
    lacking = [np.nan] * (len(WEIGHTINGS) - len(results))
    for number, term in enumerate(labels):
        for time, (_, leaving, noise) in results[-1].items():
            values = [each[time][0][number] for each in results]
            yield term, time, *values, *lacking, leaving, noise[number]
