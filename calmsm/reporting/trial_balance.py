"""A trial's balance: in each step, the stayers after it against those at risk before it."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from calmsm.analysis.trial.compiler import BalanceTerms, TrialAnalysis, balance_terms
from calmsm.arrays import Floats
from calmsm.engine.trial.clones import Step
from calmsm.engine.trial.estimate import TrialEstimate, Weigher
from calmsm.formula.evaluate import Evaluator
from calmsm.formula.missing import is_unusable
from calmsm.formula.terms import read_formula
from calmsm.messages import check_flag, choose

_WEIGHTINGS = ["unweighted", "initial", "calibrated"]


def trial_balance(
    analysis: TrialAnalysis, estimate: TrialEstimate, by_visit: Any, text: Any, process: Any
) -> pd.DataFrame:
    check_flag("by_visit", by_visit)
    processes = list(analysis.balanced)
    processes = processes if process is None else [choose("process", process, processes)]
    terms = {name: analysis.balanced[name] for name in processes}
    terms = terms if text is None else _other_terms(analysis, processes, text)
    own = replace(estimate.weigher, failures={})
    weighers = {
        "unweighted": replace(own, log_probabilities={}, calibration=None),
        "initial": replace(own, calibration=None),
        **({} if own.calibration is None else {"calibrated": own}),
    }
    rows = []
    for arm, strategy in enumerate(analysis.protocol.names):
        gaps = {name: _gaps(weigher, arm, terms) for name, weigher in weighers.items()}
        for name, each in terms.items():
            steps = [step for step in own.clones.arms[arm].steps if step.process == name]
            if not steps:
                continue
            spread = each.values[:, analysis.cohort.rows_at_risk(name)].std(axis=1)
            # By step, term and weighting.
            values = np.full((len(steps), len(spread), len(_WEIGHTINGS)), np.nan)
            for place, found in enumerate(gaps.values()):
                values[..., place] = [found[step] / spread for step in steps]
            times = [step.followup for step in steps]
            if not by_visit:
                sizes = [own.case[0, own.clones.patient[step.clones]].sum() for step in steps]
                values, times = np.average(values, axis=0, weights=sizes)[None], [0]
            rows += [
                (strategy, name, term, time, *values[at, number])
                for number, term in enumerate(each.labels)
                for at, time in enumerate(times)
            ]
    table = pd.DataFrame(rows, columns=["strategy", "process", "term", "time", *_WEIGHTINGS])
    return table if by_visit else table.drop(columns="time")


def _gaps(weigher: Weigher, arm: int, terms: dict[str, BalanceTerms]) -> dict[Step, Floats]:
    gaps = {}

    def watch(step: Step, before: Floats, after: Floats) -> None:
        if step.process in terms:
            values = terms[step.process].values.take(weigher.clones.rows_of(step), axis=1)
            values -= (values @ before[0] / before.sum())[:, None]
            gaps[step] = values[:, : step.uncensored] @ after[0] / after.sum()

    weigher.walk(arm, watch=watch)
    return gaps


def _other_terms(
    analysis: TrialAnalysis, processes: list[str], text: Any
) -> dict[str, BalanceTerms]:
    """A term is shown for each process on whose rows it is defined; for none, it is an error."""
    formula, cohort = read_formula(text, "terms"), analysis.cohort
    predictor, evaluator = formula.single("terms"), Evaluator(cohort.table, formula.scope)
    lacking = {
        name: {
            node.key
            for node in predictor.variables
            if is_unusable(evaluator.column(node))[cohort.rows_at_risk(name)].any()
        }
        for name in processes
    }
    everywhere, found = set.intersection(*lacking.values()), {}
    for name in processes:
        absent = lacking[name] - everywhere
        own = replace(
            predictor,
            terms=tuple(t for t in predictor.terms if not absent & {node.key for node in t}),
            variables=tuple(node for node in predictor.variables if node.key not in absent),
        )
        found[name] = balance_terms([own], evaluator, cohort.rows_at_risk(name), "terms")
    return found
