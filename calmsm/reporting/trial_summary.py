"""The summary of an emulated trial: its protocol, its clones, and their weights."""

import numpy as np
import pandas as pd

from calmsm.analysis.trial.compiler import TrialAnalysis
from calmsm.analysis.trial.protocol import Expression, Strategy
from calmsm.arrays import Floats, Ints
from calmsm.engine.trial.clones import Ending
from calmsm.engine.trial.estimate import TrialEstimate
from calmsm.messages import counted, listing
from calmsm.reporting.findings import Findings
from calmsm.reporting.trial_balance import trial_balance
from calmsm.reporting.trial_tables import final_weights, initial_weights
from calmsm.reporting.weight_summary import LEARNER_NOTE, learner_facts


def summarise_trial(analysis: TrialAnalysis, estimate: TrialEstimate) -> Findings:
    final, initial = final_weights(analysis, estimate), initial_weights(analysis, estimate)
    followup = analysis.rows.table.times.astype(np.intp)
    arm_of_row, totals, by_followup = analysis.rows.arm[analysis.rows.table.patient], [], {}
    for arm, name in enumerate(analysis.protocol.names):
        own, ends = arm_of_row == arm, _endings(analysis, arm)
        spread = _spread(final[own], followup[own])
        if analysis.spec.calibrate:
            spread["initial ESS"] = _spread(initial[own], followup[own])["ESS"]
        table = spread[["rows"]].join(ends, how="outer").fillna(0).astype(int)
        table = table.join(spread.drop(columns="rows")).rename_axis("followup")
        by_followup[f"Strategy {name!r}"] = table
        entered, sizes = len(analysis.problem.clones.entries), spread["ESS"]
        totals.append(
            {
                "entered": entered,
                **ends.sum().to_dict(),
                "ended": entered - int(ends.to_numpy().sum()),
                "ESS at start": sizes.iloc[0],
                "ESS at end": sizes.iloc[-1],
            }
        )
    names = pd.Index(analysis.protocol.names, name="strategy", tupleize_cols=False)
    tables = {"Clones": pd.DataFrame(totals, names), **by_followup}
    facts = {**_protocol(analysis), **_weighting(analysis, estimate)}
    return Findings("Emulated target trial", facts, tables, _notes(analysis))


def _endings(analysis: TrialAnalysis, number: int) -> pd.DataFrame:
    """By follow-up. A clone deviates on the row after its last."""
    clones, events = analysis.problem.clones, analysis.cohort.events
    arm = clones.arms[number]
    last = arm.length - 1
    times = {
        "deviated": arm.length[arm.ending == Ending.DEVIATED],
        "dropped out": last[arm.ending == Ending.DROPPED_OUT],
    }
    for name, happened in events.items():
        heading = "event" if len(events) == 1 else f"event: {name}"
        times[heading] = last[happened[clones.entries + last] & (arm.length > 0)]
    size = max(len(arm.visits), int(times["deviated"].max(initial=0)) + 1)
    return pd.DataFrame({name: np.bincount(at, minlength=size) for name, at in times.items()})


def _spread(weights: Floats, followup: Ints) -> pd.DataFrame:
    table = pd.Series(weights).groupby(followup).agg(["size", "std", "max", "sum"])
    table["ESS"] = table.pop("sum") ** 2 / np.bincount(followup, weights**2)
    return table.rename(columns={"size": "rows", "std": "SD"})


def _requirement(strategy: Strategy, treatment: str) -> str:
    if isinstance(strategy, Expression):
        return f"{treatment} = {strategy.node.text}"
    values = ["anything" if np.isnan(value) else f"{value:g}" for value in strategy]
    if len(values) == 1:
        return f"{treatment} = {values[0]} at every visit"
    return f"{treatment} = {', '.join(values[:-1])}, then {values[-1]}"


def _protocol(analysis: TrialAnalysis) -> dict[str, str]:
    protocol, cohort, clones = analysis.protocol, analysis.cohort, analysis.problem.clones
    entered, longest = len(np.unique(clones.patient)), max(len(arm.visits) for arm in clones.arms)
    when = "every eligible visit" if protocol.trials == "every" else "the first eligible visit"
    facts = {
        "Eligibility": "every row" if protocol.eligible is None else protocol.eligible.node.text,
        "Entry": f"at {when}: {len(clones.entries):,} entries, by {entered:,} of "
        f"{counted(len(cohort.table.ids), 'patient')}",
    }
    for name, strategy in protocol.strategies.items():
        facts[f"Strategy {name!r}"] = _requirement(strategy, cohort.treatment.text)
    wait = f"treatment may start up to {counted(protocol.grace, 'visit')} after it is required"
    ends = ["an event"] * bool(cohort.events) + ["dropout", "deviation", "the end of the record"]
    facts["Grace period"] = wait if protocol.grace else "none"
    facts["Follow-up"] = f"up to {counted(longest, 'visit')} from entry, until "
    facts["Follow-up"] += f"{', '.join(ends[:-1])} or {ends[-1]}"
    if cohort.events:
        facts["Event"] = listing(cohort.events, 20, quote=False)
    facts["Estimand"] = protocol.estimand
    return facts


def _weighting(analysis: TrialAnalysis, estimate: TrialEstimate) -> dict[str, str]:
    facts = {
        role.replace("_", " ").capitalize(): formula.text
        for role, formula in analysis.formulas.items()
    }
    facts |= learner_facts(analysis.submodels)
    facts["Weights"] = analysis.description
    left = trial_balance(analysis, estimate, False, None, None)
    if analysis.spec.penalty is not None and len(left):
        worst = left.loc[left["calibrated"].abs().idxmax()]
        facts["Imbalance left"] = (
            f"at most {abs(worst['calibrated']):.3g} ({worst['strategy']}; {worst['process']}: "
            f"{worst['term']}); balance() shows every term"
        )
    return facts


def _notes(analysis: TrialAnalysis) -> list[str]:
    protocol, arms = analysis.protocol, analysis.problem.clones.arms
    notes = [
        "Each entry gives a clone to every strategy, so one event may count in several. A clone "
        "that ended reached the end of its record or of follow-up.",
        "Weights have a mean of 1 at each follow-up; SD and max describe them. ESS is the "
        "effective sample size, in clones.",
    ]
    if protocol.estimand == "intention-to-treat":
        notes.append("Under intention to treat, a clone can deviate only when it is assigned.")
    if protocol.grace:
        notes.append(
            "Within the grace period patients start as they did in the data, and at its end the "
            "rest start. The risks are those of that strategy."
        )
    if "censoring" not in analysis.balanced:
        notes.append("There is no censoring formula, so no weight adjusts for dropout.")
    for name, arm in zip(protocol.names, arms):
        if arm.empty_step is not None:
            notes.append(
                f"{name!r} ends early: nobody at risk stays at followup {arm.empty_step.followup}."
            )
    if analysis.problem.survey is not None:
        notes.append("Survey weights enter every fit, but not the weights that are shown here.")
    notes += [LEARNER_NOTE] * analysis.has_learner
    for model in analysis.submodels:
        if model.learner is None and (aliased := model.regressors[0].aliased):
            notes.append(f"Aliased, and dropped from the {model.name}: {listing(aliased, 50)}.")
    return notes + analysis.cohort.notes
