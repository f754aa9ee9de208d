"""The parts of a report that depend on the weights alone, and the writing of the file."""

import platform
import sys
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from importlib.metadata import version
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from calmsm.analysis.study import Study
from calmsm.analysis.trial.study import TrialStudy
from calmsm.api.trial import Trial
from calmsm.api.weights import Weights
from calmsm.arrays import Bools
from calmsm.display import balance_plots, weight_plots
from calmsm.display.document import Picture, ReportItem, page
from calmsm.display.summary import Summary
from calmsm.errors import CalmsmError, CalmsmWarning
from calmsm.limits import LimitError
from calmsm.reporting.anonymity import id_remover
from calmsm.reporting.flow import patient_flow, summarise_vector
from calmsm.reporting.methods_text import weighting_methods
from calmsm.reporting.term_labels import CheckedLabels, labelled_balance, readable

Sections = dict[str, list[ReportItem]]
# That of the running source, which need not be the installed one.
_VERSION = sys.modules["calmsm"].__version__
_LIBRARIES = ("numpy", "scipy", "pandas", "formulaic", "matplotlib")
_MOST_VISITS = 24
_TERMS_IN_A_FIGURE = 42
_SPREAD = (
    "The weights, on a log scale. Boxes span the quartiles; whiskers, or bands where visits are "
    "many, span the 5th to 95th percentiles."
)


def checked_path(path: Any) -> Path:
    """Before the work, which may be long."""
    if not isinstance(path, str | PathLike):
        raise CalmsmError(f"path must name the file to write, such as 'report.html'; got {path!r}.")
    found = Path(path).expanduser()
    if found.is_dir() or not found.parent.is_dir():
        raise CalmsmError(f"path must name a file in a folder that exists; got {str(path)!r}.")
    return found


def fitted_weights(study: Study) -> Weights | Trial | None:
    if isinstance(study, TrialStudy) and study.found is not None:
        return Trial(study.trial, study.found)
    if study.analysis is not None and study.estimate is not None:
        return Weights(study.analysis, study.estimate)
    return None


def report_labels(study: Study, labels: Any, compared: list[str]) -> CheckedLabels | None:
    """A key may name a term of the balance, or one of the `compared` coefficients."""
    if labels is None:
        return None
    weights, terms = fitted_weights(study), list(compared)
    if weights is not None:
        with suppress(LimitError):
            terms += list(weights.balance()["term"])
    elif not compared:
        raise CalmsmError("labels has no effect: this report has no balance and no comparison.")
    readable(terms, labels, study.table.names)
    return CheckedLabels(labels)


def design_sections(
    study: Study, methods: Iterable[str], events: dict[str, Bools], labels: Any
) -> Sections:
    """`methods` are the sentences that follow those on the weights."""
    sentences = [*weighting_methods(study), *methods, f"We used calmsm {_VERSION}."]
    sections: Sections = {
        "Methods": [" ".join(sentences)],
        "Flow of patients": [Summary(*patient_flow(study, events))],
    }
    if (weights := fitted_weights(study)) is not None:
        return sections | {
            "Weight models": [model.summary() for model in weights.models.values()],
            "Weights": [weights.summary()._thinned(_MOST_VISITS), *_weight_pictures(weights)],
            "Balance": _balance(weights, study, labels),
        }
    if study.is_weighted:
        schedule, name = study.schedule, str(study.table.time or "")
        values = {"weights": study.weights}, schedule.visit[study.rows], schedule.labels
        draw = partial(weight_plots.weights_by_visit, *values, name, None)
        spread = Summary(*summarise_vector(study))._thinned(_MOST_VISITS)
        sections["Weights"] = [spread, Picture(_SPREAD, draw)]
        sections["Balance"] = ["The weights came without their models, so balance is not shown."]
    return sections


def _weight_pictures(weights: Weights | Trial) -> list[ReportItem]:
    caption = "Overlap of the treatment groups, by the denominator model."
    if isinstance(weights, Trial):
        return [Picture(_SPREAD, weights.plot), Picture(caption, weights.plot_overlap)]
    # Supplied weights need not have a fitted denominator.
    treatments = weights._analysis.treatments * (weights._analysis.spec.initial is None)
    draws = [partial(weights.plot_overlap, treatment=each.node.text) for each in treatments]
    return [Picture(_SPREAD, weights.plot), *(Picture(caption, draw) for draw in draws)]


def _balance(weights: Weights | Trial, study: Study, labels: Any) -> list[ReportItem]:
    try:
        table = weights.balance()
    except LimitError:
        return ["There are too many terms and rows to tabulate."]
    if table.empty:
        return ["There is no term to balance."]
    table = labelled_balance(table, labels, study.table.names)
    held = table["in_numerator"] if "in_numerator" in table else pd.Series(False, table.index)
    shown = table[["unweighted", "initial", "calibrated"]].dropna(axis=1, how="all")
    shown = shown.mask(held, axis=0).set_axis(table["term"].mask(held, table["term"] + " †"))
    keys = table[[key for key in ("strategy", "process", "level") if key in table]].to_numpy()
    names = np.array([", ".join(filter(None, map(str, row))) for row in keys])
    tables = {name: shown[names == name] for name in dict.fromkeys(names.tolist())}
    notes = ["† In the numerator: the weights do not balance it."] * bool(held.any())
    blocks: list[ReportItem] = [_meaning(weights), Summary("", {}, tables, notes)]
    parts = table.groupby("strategy", sort=False) if "strategy" in table else [(None, table)]
    for strategy, rows in parts:
        whose = "" if strategy is None else f" under the strategy “{strategy}”"
        caption = f"Balance{whose}. The band spans -0.1 to 0.1."
        for places in np.array_split(np.arange(len(rows)), -(-len(rows) // _TERMS_IN_A_FIGURE)):
            blocks.append(Picture(caption, partial(balance_plots.love, rows.iloc[places], None)))
    return blocks


def _meaning(weights: Weights | Trial) -> str:
    if isinstance(weights, Trial):
        return (
            "Standardised mean differences: the clones that stay in a step minus all who were at "
            "risk in it, averaged over the steps."
        )
    return (
        "For a treatment, standardised mean differences (those with the level minus the others), "
        "or correlations if it is continuous or ordinal. For censoring, those who stay minus all "
        "who were at risk. Visits are pooled."
    )


def write_report(
    path: Path,
    title: Any,
    study: Study,
    sections: Mapping[str, Sequence[ReportItem]],
    raised: Iterable[CalmsmWarning],
) -> Path:
    without_ids = id_remover(study)
    texts = dict.fromkeys(f"{type(each).__name__}: {without_ids(str(each))}" for each in raised)
    versions = {"calmsm": _VERSION, "Python": platform.python_version()}
    versions |= {name: version(name) for name in _LIBRARIES}
    whole: Sections = {
        heading: [b._edited(without_ids) if isinstance(b, Summary) else b for b in blocks]
        for heading, blocks in sections.items()
    }
    whole["Warnings"] = [list(texts) or "The analysis raised no warning."]
    whole["Versions"] = [", ".join(f"{name} {number}" for name, number in versions.items()) + "."]
    path.write_text(page(str(title), whole), encoding="utf-8")
    return path
