"""Balance of terms between treatment groups, and between the uncensored and all at risk."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from calmsm.analysis.column_roles import numerator_covariates, role_of
from calmsm.analysis.study import Study
from calmsm.analysis.weights.censoring import rows_at_risk
from calmsm.analysis.weights.treatment import CompiledTreatment
from calmsm.analysis.weights.weighting import JointWeighting
from calmsm.arrays import Bools, Floats, Ints, sum_by
from calmsm.engine.weights import WeightEstimate
from calmsm.formula.design import INTERCEPT, build_design, term_text
from calmsm.formula.evaluate import Evaluator, columns_in
from calmsm.formula.syntax import Node
from calmsm.formula.terms import Formula, Predictor
from calmsm.limits import LimitError
from calmsm.messages import choose
from calmsm.models.families import FAMILIES
from calmsm.reporting.account import WEIGHTINGS, where_defined

Total = Callable[[Floats], Floats]


@dataclass(frozen=True, eq=False)
class _BalanceCheck:
    """`measure(x, weights, total)` takes standardised terms, and a sum within each group."""

    process: str
    level: str
    predictor: Predictor
    rows: Ints
    visit: Ints
    # The rows over which a term's standard deviation is taken.
    modelled: np.ndarray | slice
    measure: Callable[[Floats, Floats, Total], Floats]
    numerator: Formula | None
    # Without weights, if the measure is another.
    unweighted: Callable[[Floats, Floats, Total], Floats] | None = None


def weight_balance(
    study: Study,
    weighting: JointWeighting,
    by_visit: bool,
    own: Predictor | None,
    evaluator: Evaluator,
    process: str | None,
) -> pd.DataFrame:
    """Of the balanced terms; or of the user's `own`, which `evaluator` reads."""
    estimate = weighting.estimate
    comparisons = [
        *(c for each in weighting.treatments for c in _treatment(each, estimate, by_visit, own)),
        *_censoring(weighting, evaluator, own),
    ]
    if process is not None:
        names = [(each.process.partition(":")[0], each.process) for each in comparisons]
        choose("process", process, dict.fromkeys(name for pair in names for name in pair))
        comparisons = [each for each, pair in zip(comparisons, names) if process in pair]
    if own is not None:
        narrowed = where_defined(own, evaluator, [(c.process, c.rows) for c in comparisons])
        comparisons = [replace(c, predictor=each) for c, each in zip(comparisons, narrowed)]
    weights = [np.ones(estimate.initial.shape), estimate.initial, estimate.weights]
    row_case = estimate.row_case
    weights = [each * row_case for each in weights[: 2 + weighting.spec.calibrate]]
    parts = [
        _tabulate(each, evaluator, weights, by_visit, _in_numerator(study, each))
        for each in comparisons
    ]
    table = pd.concat([part for part in parts if len(part)] or parts[:1], ignore_index=True)
    table["time"] = weighting.follow.schedule.labels[table["time"].to_numpy(int)]
    unused = {
        "level": not table.groupby("process")["level"].nunique().max() > 1,
        "time": not by_visit,
        "in_numerator": not any(
            numerator_covariates(study, f) for f in study.spec.numerators.values()
        ),
    }
    columns = ["process", "level", "term", "time", *WEIGHTINGS, "in_numerator"]
    return table.reindex(columns=[name for name in columns if not unused.get(name)])


def _in_numerator(study: Study, comparison: _BalanceCheck) -> set[str]:
    """The terms that the numerator holds, or that follow from its baseline covariates."""
    if comparison.numerator is None:
        return set()
    keys = {node.key for node in comparison.numerator.variables}
    covariates = numerator_covariates(study, comparison.numerator)
    fixed = {name for name in covariates if role_of(study, name) == "baseline"}

    def is_in_it(node: Node) -> bool:
        names = set(columns_in([node], study.table))
        return node.key in keys or bool(names and names <= fixed)

    return {term_text(term) for term in comparison.predictor.terms if all(map(is_in_it, term))}


@np.errstate(all="ignore")
def _tabulate(
    comparison: _BalanceCheck,
    evaluator: Evaluator,
    weights: list[Floats],
    by_visit: bool,
    in_numerator: set[str],
) -> pd.DataFrame:
    """One check's rows of the table: each standardised term under each set of weights."""
    try:
        layout, design = build_design(comparison.predictor, evaluator, comparison.rows, "balance")
    except LimitError as error:
        raise LimitError(f"{error} Name the terms to check, as in terms='~ age + cd4'.") from None
    visits, group = np.unique(comparison.visit * by_visit, return_inverse=True)
    modelled = design[:, comparison.modelled]
    varies = (np.ptp(modelled, axis=1) > 0) & (np.array(layout.labels) != INTERCEPT)

    def total(values: Floats) -> Floats:
        return sum_by(np.atleast_2d(values), group, len(visits))

    x = design[varies] / modelled[varies].std(axis=1, ddof=1, keepdims=True)
    x -= (total(x) / np.bincount(group))[:, group]
    x[np.abs(x) < 1e-11] = 0
    values = {n: comparison.measure(x, w, total).ravel() for n, w in zip(WEIGHTINGS, weights)}
    if comparison.unweighted is not None:
        values["unweighted"] = comparison.unweighted(x, weights[0], total).ravel()
    return pd.DataFrame(
        {
            "process": comparison.process,
            "level": comparison.level,
            "term": np.repeat(np.array(layout.labels, dtype=object)[varies], len(visits)),
            "time": np.tile(visits, len(x)),
            **values,
            "in_numerator": np.isin(layout.terms, list(in_numerator))[varies].repeat(len(visits)),
        }
    )


def _treatment(
    treatment: CompiledTreatment, estimate: WeightEstimate, by_visit: bool, own: Predictor | None
) -> Iterator[_BalanceCheck]:
    """A check for each linear predictor of a treatment's model."""
    history = estimate.restrictions.history
    correlates = FAMILIES[treatment.family].correlates

    def measure(
        places: Bools, score: Floats, residual: Floats, x: Floats, weights: Floats, total: Total
    ) -> Floats:
        """A standardised mean difference, or a correlation, from the numerator's scores."""
        w = (weights if by_visit else history.reach(weights))[0, places]
        if not correlates:
            has_both = (total(1.0 * (residual > 0)) > 0) & (total(1.0 * (residual < 0)) > 0)
            return total(w * score * x) / np.where(has_both, total(w * score * residual), np.nan)
        size = total(w)
        r = total(w * score)
        mean = total(w * x)
        spreads = (total(w * score**2) - r**2 / size) * (total(w * x**2) - mean**2 / size)
        covariance = total(w * score * x) - r * mean / size
        return np.where(spreads > 0, covariance / np.sqrt(spreads), 0)

    for step in treatment.steps:
        regression = step.numerator.regression
        at = regression.fitted(estimate.fits[step.numerator.name])
        pattern = regression.patterns.index
        residuals = regression.likelihood.residuals(regression.response, at)
        for slot, regressors in enumerate(step.balance):
            predictor = regressors.layout.predictor
            # Cut points and variances are compared only on terms that they were given.
            if correlates and slot > 0 and not predictor.terms:
                continue
            score = at.score[slot][0, pattern]
            yield _BalanceCheck(
                treatment.process.name,
                regressors.name,
                own or predictor,
                step.numerator.rows,
                history.grid.visit[step.is_modelled],
                slice(None),
                partial(measure, step.is_modelled, score, residuals[slot][0, pattern]),
                treatment.arguments.formulas["numerator"],
            )


def _censoring(
    weighting: JointWeighting, evaluator: Evaluator, own: Predictor | None
) -> Iterator[_BalanceCheck]:
    """A check for each cause of dropout, or one for them all."""
    if (dropout := weighting.dropout) is None:
        return
    follow = weighting.follow
    at_risk = follow.at_risk
    ahead = follow.targets_ahead[at_risk]
    estimate = weighting.estimate
    kappa = dropout.process.kappa(estimate.fits)

    def measure(x: Floats, weights: Floats, total: Total) -> Floats:
        uncensored = follow.grid.following(weights)[0, at_risk] * ahead
        everyone = np.hstack([estimate.case, weights]) * (1 if kappa is None else kappa)
        everyone = everyone[0, at_risk] * ahead
        return total(uncensored * x) / total(uncensored) - total(everyone * x) / total(everyone)

    def alone(cause: int, x: Floats, weights: Floats, total: Total) -> Floats:
        everyone = np.hstack([estimate.case, weights])[0, at_risk] * ahead
        leaves = follow.has_ended & (follow.ending == cause)[follow.state_patient]
        uncensored = everyone * ~leaves[at_risk]
        return total(uncensored * x) / total(uncensored) - total(everyone * x) / total(everyone)

    # The weights of all causes act together. Without weights each is shown alone, since two that
    # select in opposite ways would hide each other.
    predictors = {each.role: each.regressors[0].layout.predictor for each in dropout.causes}
    if own is not None or dropout.arguments.balance is not None:
        predictors = {dropout.process.name: own or dropout.balance[0].layout.predictor}
    visit = follow.state_visit[at_risk]
    numerator = dropout.arguments.numerator
    modelled = ~follow.is_carried[at_risk]
    for cause, (name, predictor) in enumerate(predictors.items(), 1):
        plain = partial(alone, cause) if len(predictors) > 1 else None
        rows = rows_at_risk(follow, evaluator, predictor)
        yield _BalanceCheck(name, "", predictor, rows, visit, modelled, measure, numerator, plain)
