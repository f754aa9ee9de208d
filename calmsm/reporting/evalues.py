"""E-values (VanderWeele and Ding, 2017), and the risk ratio that stands for each other ratio."""

from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from calmsm.analysis.msm.course import read_course
from calmsm.analysis.msm.outcome import Outcome
from calmsm.arrays import Bools, Floats
from calmsm.engine.curves import Group, covering
from calmsm.errors import CalmsmError
from calmsm.messages import check_flag

ConversionName = Literal["none", "rare outcome", "common odds", "common hazard"]
_RARE = 0.15
# The last few patients at risk must not decide whether an outcome is common.
_FEWEST_AT_RISK = 10
_WORDS = {
    "none": "none: the {} is used as it is",
    "rare outcome": "the outcome is rare, so the {} stands for the risk ratio",
    "common odds": "the outcome is common, so the risk ratio is taken as sqrt(OR)",
    "common hazard": "the outcome is common, so the risk ratio is taken as "
    "(1 - 0.5^sqrt(HR)) / (1 - 0.5^sqrt(1 / HR))",
}


class Conversion(NamedTuple):
    formula: ConversionName
    description: str


def as_risk_ratio(ratio: Floats, formula: ConversionName) -> Floats:
    """VanderWeele's approximations for a common outcome."""
    if formula == "common hazard":
        return np.asarray((1 - 0.5 ** np.sqrt(ratio)) / (1 - 0.5 ** np.sqrt(1 / ratio)))
    return np.sqrt(ratio) if formula == "common odds" else ratio


def evalue_of(risk_ratio: Floats) -> Floats:
    """A protective ratio has the E-value of its inverse."""
    above = np.maximum(risk_ratio, 1 / risk_ratio)
    return np.asarray(above + np.sqrt(above * (above - 1)))


@np.errstate(divide="ignore", over="ignore")
def evalue_table(ratios: pd.DataFrame, formula: ConversionName) -> pd.DataFrame:
    """`ratios` has `term, estimate, lower, upper`."""
    ratio = as_risk_ratio(ratios["estimate"].to_numpy(), formula)
    nearest = np.clip(1.0, ratios["lower"].to_numpy(), ratios["upper"].to_numpy())
    table = ratios[["term", "estimate", "lower", "upper"]].assign(
        risk_ratio=ratio,
        evalue=evalue_of(ratio),
        evalue_limit=evalue_of(as_risk_ratio(nearest, formula)),
        conversion=formula,
    )
    return table.reset_index(drop=True)


def choose_conversion(outcome: Outcome, rare: bool | None) -> Conversion:
    """How the MSM's ratios become risk ratios. Unless `rare` says, the weighted risk decides."""
    if (measure := outcome.ratio_name) is None:
        remedy = "Use a log or logit link."
        if outcome.link == "identity":
            remedy = "Its coefficients are differences: use sensitivity(), or a log or logit link."
        raise CalmsmError(
            f"evalue() needs ratios, but this MSM has the {outcome.link} link. {remedy}"
        )
    weights = outcome.model.with_trials(outcome.study.weights)
    course = read_course(outcome)
    # The odds of surviving a visit are those of the event, inverted; no other ratio is.
    is_hazard = course.pattern == "event" or (course.pattern, outcome.link) == ("survival", "logit")
    is_odds = outcome.link == "logit"
    is_hazard_ratio = outcome.family == "cox" or outcome.link == "cloglog"
    is_rate = (
        outcome.family == "poisson" and outcome.is_binary and outcome.predictor.special("offset")
    )
    if is_hazard:
        risk = _final_risk(outcome, course.event, weights)
        each_visit = float(np.average(course.event, weights=weights))
        is_odds = is_odds and each_visit >= _RARE
    elif is_odds or is_hazard_ratio or is_rate:
        risk = float(np.average(outcome.response.values, weights=weights))
    elif rare is None:
        return Conversion("none", _WORDS["none"].format(measure))
    else:
        raise CalmsmError(f"rare has no effect on a {measure}, which needs no conversion.")
    formula: ConversionName = "common odds" if is_odds else "common hazard"
    if risk < _RARE if rare is None else check_flag("rare", rare):
        formula = "rare outcome"
    why = f"rare is under {_RARE:.0%}" if rare is None else f"rare={bool(rare)} was given"
    when = " by the end of follow-up" if is_hazard else ""
    text = f"{_WORDS[formula].format(measure)} (its weighted risk{when} is {risk:.1%}; {why})"
    if is_hazard and not is_odds and not is_hazard_ratio:
        text += f"; the {measure} at a visit stands for the hazard ratio"
    return Conversion(formula, text)


def _final_risk(outcome: Outcome, event: Bools, weights: Floats) -> float:
    """One less the weighted Kaplan-Meier estimate, over all the patients."""
    if outcome.intervals is None:
        stop = outcome.study.schedule.visit[outcome.study.rows] * 1.0
        start = stop - 1
    else:
        start, stop = outcome.intervals
    group = Group.of(np.arange(len(stop)), start, stop, event.astype(np.intp), 1)
    counts = covering(np.ones(len(stop)), group.entry, group.exit, len(group.times))
    (hazards,) = group.estimate(weights).hazards
    return float(1 - np.prod(1 - hazards[counts >= min(_FEWEST_AT_RISK, counts.max())]))


def is_ratio(outcome: Outcome) -> Bools:
    """For each coefficient. An intercept, or a factor that stands in for it, is a level."""
    layout = outcome.regressors.layout
    kept = outcome.regressors.basis.kept
    terms = np.array(layout.terms)[kept]
    if outcome.family == "cox":
        return np.ones(len(terms), dtype=bool)
    if layout.predictor.intercept:
        return np.asarray(kept > 0)
    levels = [
        ":".join(node.text for node in term)
        for term, pieces in zip(layout.predictor.terms, layout.pieces)
        if all(
            each.levels is not None and len(each.levels) == len(each.suffixes) for each in pieces
        )
    ]
    return ~np.isin(terms, levels)
