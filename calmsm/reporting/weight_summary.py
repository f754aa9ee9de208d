"""The summary of a set of weights."""

import numpy as np
import pandas as pd

from calmsm.analysis.weights.column_roles import numerator_covariates
from calmsm.analysis.weights.compiler import Analysis
from calmsm.analysis.weights.refusals import culprits, separated_rows
from calmsm.analysis.weights.submodel import Submodel
from calmsm.arrays import Bools, Floats, Ints
from calmsm.engine.weights import WeightEstimate
from calmsm.limits import LimitError
from calmsm.messages import counted, listing
from calmsm.panel.followup import COMPLETED
from calmsm.reporting.balance import balance_table
from calmsm.reporting.findings import Findings

# In print, "stopped" would read as "stopped treatment".
_HEADINGS = {"stopped": "ended otherwise"}
LEARNER_NOTE = "Every kind of standard error holds the learner's chances fixed."


def summarise_weights(analysis: Analysis, estimate: WeightEstimate) -> Findings:
    follow, spec = analysis.follow, analysis.spec
    visit = follow.schedule.visit[follow.row[follow.reported]]
    initial, final = estimate.initial[0][follow.reported], estimate.weights[0][follow.reported]
    survey = estimate.row_case[0][follow.reported]
    used = slice(len(visit) - len(follow.used), None)

    def spread(values: Floats) -> pd.DataFrame:
        overall = _spread(values[used], survey[used], np.zeros(len(follow.used))).set_axis(["all"])
        return pd.concat([_spread(values, survey, visit), overall])

    tables = {"Initial weights": _counts(analysis, visit).join(spread(initial))}
    if spec.calibrate:
        factor = spread(final / initial)[["mean", "SD"]].add_prefix("factor ")
        tables["Calibrated weights"] = spread(final).join(factor)
    names = {number: str(label) for number, label in enumerate(follow.schedule.labels.astype(str))}
    for heading, table in tables.items():
        table = table[-1:] if follow.schedule.is_single else table
        tables[heading] = table.rename(index=names).rename_axis(str(spec.time or ""))
    title = "Calibrated inverse" if spec.calibrate else "Inverse"
    facts, notes = _facts(analysis, estimate), _notes(analysis, estimate)
    return Findings(f"{title} probability weights", facts, tables, notes, _HEADINGS)


def _endings(analysis: Analysis) -> dict[str, Bools]:
    """The patients whose follow-up ended early, in each way."""
    follow, dropout = analysis.follow, analysis.spec.dropout
    causes = (
        [name.replace("censoring", "dropped out", 1) for name in dropout.causes] if dropout else []
    )
    endings = {name: follow.ending == n for n, name in enumerate(causes or ["dropped out"], 1)}
    return {**endings, "stopped": follow.stopped}


def _counts(analysis: Analysis, visit: Ints) -> pd.DataFrame:
    follow, size = analysis.follow, analysis.follow.schedule.last + 1
    counts = {"rows": visit} | {n: follow.last_visit[who] for n, who in _endings(analysis).items()}
    table = pd.DataFrame({name: np.bincount(at, minlength=size) for name, at in counts.items()})
    table = table[int(not table.loc[0].any()) :]
    return pd.concat([table, table.sum().to_frame("all").T])


def _spread(values: Floats, survey: Floats, groups: np.ndarray) -> pd.DataFrame:
    table = pd.Series(values).groupby(groups).agg(["mean", "std", "min", "max"])
    full = pd.Series(values * survey)
    table["ESS"] = full.groupby(groups).sum() ** 2 / (full**2).groupby(groups).sum()
    return table.rename(columns={"std": "SD"})


def _facts(analysis: Analysis, estimate: WeightEstimate) -> dict[str, str]:
    follow, spec, patients = analysis.follow, analysis.spec, analysis.follow.grid.patients
    endings = ", ".join(
        f"{who.sum():,} {_HEADINGS.get(name, name)}" for name, who in _endings(analysis).items()
    )
    facts = {"Patients": f"{patients:,} ({endings}); {len(follow.table.ids) - patients:,} left out"}
    for treatment in analysis.treatments:
        when = {"every": "at every visit", "initiation": "until initiation", "once": "once"}
        timing = f", modelled {when[treatment.arguments.assignment]}" * (spec.time is not None)
        facts[f"Treatment{treatment.arguments.suffix}"] = (
            f"{treatment.node.text}: {treatment.family} ({treatment.link}){timing}"
        )
    for role, formula in spec.formulas.items():
        argument, colon, column = role.partition(": ")
        facts[argument.replace("_", " ").capitalize() + colon + column] = formula.text
    facts |= learner_facts(analysis.submodels)
    if estimate.clipped is not None:
        facts["Truncation"] = _truncation(analysis, estimate)
    if estimate.shrinkage is not None:
        how = " (chosen automatically)" * (spec.penalty == "auto")
        rho = f"{float(f'{estimate.shrinkage.rho[0]:.4g}'):g}"
        facts["Calibration"] = f"{len(analysis.labels):,} restrictions, penalty {rho}{how}"
        facts["Imbalance left"] = _imbalance(analysis, estimate)
    elif spec.calibrate:
        facts["Calibration"] = f"all {len(analysis.labels):,} restrictions are met"
    return facts


def learner_facts(models: list[Submodel]) -> dict[str, str]:
    return {
        f"{model.role.partition(': ')[0].capitalize()} learner": model.learner.description
        for model in models
        if model.learner is not None
    }


def _truncation(analysis: Analysis, estimate: WeightEstimate) -> str:
    assert estimate.clipped is not None
    reported = analysis.follow.reported
    clipped, weights = estimate.clipped[0][reported], estimate.initial[0][reported]
    low, high = weights.min(), weights.max()
    raised = int((clipped & (weights == low)).sum())
    return (
        f"{clipped.sum():,} of {len(weights):,} initial weights ({clipped.mean():.1%}): "
        f"{raised:,} raised to {low:.3g}, {clipped.sum() - raised:,} lowered to {high:.3g}"
    )


def _imbalance(analysis: Analysis, estimate: WeightEstimate) -> str:
    try:
        left = balance_table(analysis, estimate, False, None, None).dropna(subset="calibrated")
    except LimitError:
        return "too many terms and rows to tabulate; choose some with balance(terms=...)"
    if left.empty:
        return "there is no term to balance"
    worst = left.loc[left["calibrated"].abs().idxmax()]
    return (
        f"at most {abs(worst['calibrated']):.3g} ({worst['process']}: {worst['term']}); "
        "balance() shows every term"
    )


def _notes(analysis: Analysis, estimate: WeightEstimate) -> list[str]:
    follow, spec = analysis.follow, analysis.spec
    notes = [
        "ESS is the effective sample size."
        + " The factor is calibrated / initial." * spec.calibrate
    ]
    if len(follow.used) < len(follow.reported):
        notes.append("The weights in the row 'all' are those that the MSM uses: the last visit's.")
    for response in (treatment.response for treatment in analysis.treatments):
        if response.note:
            notes.append(response.note)
        elif len(response.levels) > 2:
            which = (
                "Treatment levels" if len(spec.treatments) == 1 else f"Levels of {response.name}"
            )
            notes.append(f"{which}, in order: {listing(response.levels, 50, False)}.")
    for role, formula in spec.numerators.items():
        if names := numerator_covariates(analysis, formula):
            notes.append(f"The weights do not balance {listing(names)}, which the {role} holds.")
    notes += analysis.cohort.notes
    if follow.stopped.any():
        notes.append(
            "'Ended otherwise' is an early end of follow-up that is not modelled as dropout, such "
            f"as a death; exits={spec.exits!r} {'keeps' if follow.carry else 'does not keep'} "
            "these patients in the restrictions."
        )
    at_end = follow.last_row[follow.ending == COMPLETED]
    if late := np.count_nonzero(analysis.cohort.cause[at_end] * ~analysis.cohort.died[at_end]):
        notes.append(
            f"Flagged as lost on the last visit, and not counted as dropouts since they miss no "
            f"visit: {counted(int(late), 'patient')}."
        )
    if len(follow.table.ids) > follow.grid.patients:
        notes.append("Left out: patients with no visit after baseline who are not dropouts.")
    if spec.initial is not None:
        notes.append("The initial weights were supplied; the formulas give the restrictions.")
    notes += [LEARNER_NOTE] * analysis.has_learner
    if spec.truncate is not None:
        notes.append(
            "Initial weights are clipped at quantiles {:g} and {:g}.".format(*spec.truncate)
        )
    if spec.sample_weights is not None:
        notes.append("Survey weights enter every fit and the ESS, but not the other columns.")
    return notes + _model_notes(analysis, estimate)


def _model_notes(analysis: Analysis, estimate: WeightEstimate) -> list[str]:
    notes = []
    parametric = [model for model in analysis.submodels if model.learner is None]
    blocks = [(model.name, each) for model in parametric for each in model.regressors]
    for process, each in analysis.balanced:
        kind, colon, column = process.partition(": ")
        is_given = f"{kind}_balance{colon}{column}" in analysis.spec.formulas
        blocks += [(f"{kind} balance{colon}{column}", each)] * is_given
    for name, each in blocks:
        if each.aliased:
            notes.append(f"Aliased, and dropped from the {name}: {listing(each.aliased, 50)}.")
    if analysis.dropout is not None and not analysis.follow.dropped.any():
        return [*notes, "Nobody drops out, so every fitted chance of staying is 1."]
    for model in analysis.submodels:
        if (fit := estimate.fits.get(model.name)) is not None and 0 in fit.separated:
            rows = analysis.follow.table.describe(separated_rows(model, fit))
            notes.append(
                f"In the {model.name}, {culprits(model.regressors, fit)} singles out {rows} that "
                "all have the same response; its fitted chance there is 1."
            )
    return notes
