"""The summary of a set of weights."""

import numpy as np
import pandas as pd

from calmsm.analysis.weights.compiler import Analysis
from calmsm.analysis.weights.refusals import culprits, separated_rows
from calmsm.arrays import Floats, Ints
from calmsm.diagnostics.balance import balance_table
from calmsm.diagnostics.findings import Findings
from calmsm.engine.weights import WeightEstimate
from calmsm.messages import listing
from calmsm.panel.followup import FollowUp


def summarise_weights(analysis: Analysis, estimate: WeightEstimate) -> Findings:
    follow, spec = analysis.follow, analysis.spec
    visit = follow.schedule.visit[follow.row[follow.reported]]
    initial, final = estimate.initial[0][follow.reported], estimate.weights[0][follow.reported]
    tables = {"Initial weights": _counts(follow, visit).join(_spread(initial, visit))}
    if spec.calibrate:
        factor = _spread(final / initial, visit)[["mean", "SD"]].add_prefix("factor ")
        tables["Calibrated weights"] = _spread(final, visit).join(factor)
    names = {number: str(label) for number, label in enumerate(follow.schedule.labels.astype(str))}
    for heading, table in tables.items():
        table = table[-1:] if follow.schedule.is_single else table
        tables[heading] = table.rename(index=names).rename_axis(str(spec.time or ""))
    title = "Calibrated inverse" if spec.calibrate else "Inverse"
    facts, notes = _facts(analysis, estimate), _notes(analysis, estimate)
    return Findings(f"{title} probability weights", facts, tables, notes)


def _counts(follow: FollowUp, visit: Ints) -> pd.DataFrame:
    size = follow.schedule.last + 1
    counted = {
        "rows": visit,
        "dropped out": follow.last_visit[follow.dropped],
        "stopped": follow.last_visit[follow.stopped],
    }
    table = pd.DataFrame({name: np.bincount(at, minlength=size) for name, at in counted.items()})
    table = table[int(not table.loc[0].any()) :]
    return pd.concat([table, table.sum().to_frame("all").T])


def _spread(values: Floats, visit: Ints) -> pd.DataFrame:
    def by(groups: np.ndarray) -> pd.DataFrame:
        table = pd.Series(values).groupby(groups).agg(["mean", "std", "min", "max", "sum"])
        table["ESS"] = table.pop("sum") ** 2 / pd.Series(values**2).groupby(groups).sum()
        return table.rename(columns={"std": "SD"})

    return pd.concat([by(visit), by(np.zeros(len(visit))).set_axis(["all"])])


def _facts(analysis: Analysis, estimate: WeightEstimate) -> dict[str, str]:
    follow, spec, treatment = analysis.follow, analysis.spec, analysis.treatment
    patients = follow.grid.patients
    facts = {
        "Patients": f"{patients:,} ({follow.dropped.sum():,} dropped out, "
        f"{follow.stopped.sum():,} stopped); {len(follow.table.ids) - patients:,} left out"
    }
    if treatment is not None:
        when = {"every": "at every visit", "initiation": "until initiation", "once": "once"}
        timing = f", modelled {when[spec.assignment]}" * (spec.time is not None)
        facts["Treatment"] = f"{treatment.node.text}: {treatment.family} ({treatment.link}){timing}"
    for role in sorted(spec.formulas, key=lambda role: role.startswith("censoring")):
        facts[role.replace("_", " ").capitalize()] = spec.formulas[role].text
    if spec.calibrate and spec.penalty is None:
        facts["Calibration"] = f"all {len(analysis.labels):,} restrictions are met"
    elif spec.calibrate:
        left = balance_table(analysis, estimate, False, None, None)
        facts["Calibration"] = f"{len(analysis.labels):,} restrictions, penalty {spec.penalty:g}"
        if len(left):
            worst = left.loc[left["calibrated"].abs().idxmax()]
            facts["Imbalance left"] = (
                f"at most {abs(worst['calibrated']):.3g} ({worst['process']}: {worst['term']}); "
                "balance() shows every term"
            )
    return facts


def _notes(analysis: Analysis, estimate: WeightEstimate) -> list[str]:
    follow, spec, treatment = analysis.follow, analysis.spec, analysis.treatment
    notes = [
        "ESS is the effective sample size."
        + " The factor is calibrated / initial." * spec.calibrate
    ]
    if treatment is not None and treatment.response.note:
        notes.append(treatment.response.note)
    elif treatment is not None and len(treatment.response.levels) > 2:
        notes.append(
            f"Treatment levels, in order: {listing(treatment.response.levels, 50, False)}."
        )
    notes += analysis.cohort.notes
    if follow.stopped.any():
        notes.append(
            "A stop is an early end that is not modelled as dropout, such as a death; "
            f"exits={spec.exits!r} {'keeps' if follow.carry else 'does not keep'} these patients "
            "in the restrictions."
        )
    if len(follow.table.ids) > follow.grid.patients:
        notes.append("Left out: patients with no visit after baseline who are not dropouts.")
    if spec.initial is not None:
        notes.append("The initial weights were supplied; the formulas give the restrictions.")
    if spec.truncate is not None:
        notes.append(
            "Initial weights are clipped at quantiles {:g} and {:g}.".format(*spec.truncate)
        )
    if spec.sample_weights is not None:
        notes.append("Survey weights enter every fit, but not the weights that are shown here.")
    return notes + _model_notes(analysis, estimate)


def _model_notes(analysis: Analysis, estimate: WeightEstimate) -> list[str]:
    notes = []
    blocks = [(model.name, each) for model in analysis.submodels for each in model.regressors]
    for process, each in analysis.balanced:
        blocks += [(f"{process} balance", each)] * (f"{process}_balance" in analysis.spec.formulas)
    for name, each in blocks:
        if each.aliased:
            notes.append(f"Aliased, and dropped from the {name}: {listing(each.aliased, 50)}.")
    if analysis.censoring is not None and not analysis.follow.dropped.any():
        return [*notes, "Nobody drops out, so every fitted chance of staying is 1."]
    for model in analysis.submodels:
        if 0 in (fit := estimate.fits[model.name]).separated:
            rows = analysis.follow.table.describe(separated_rows(model, fit))
            notes.append(
                f"In the {model.name}, {culprits(model.regressors, fit)} singles out {rows} that "
                "all have the same response; its fitted chance there is 1."
            )
    return notes
