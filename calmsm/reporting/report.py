"""The parts of a report that depend on the weights alone, and the writing of the file."""

import platform
import re
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from importlib.metadata import version
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from calmsm.analysis.study import Study
from calmsm.arrays import Bools
from calmsm.display import balance_plots
from calmsm.display.document import Picture, ReportItem, page
from calmsm.display.summary import Summary
from calmsm.errors import CalmsmError, CalmsmWarning
from calmsm.limits import LimitError
from calmsm.reporting.account import WEIGHTINGS, Account, count_distinct
from calmsm.reporting.balance import account_of, balance_over, balance_table
from calmsm.reporting.model_tables import fitted_models, summarise_model
from calmsm.reporting.term_labels import CheckedLabels, labelled_balance, readable
from calmsm.reporting.weight_figures import plot_overlap, plot_weights

Sections = dict[str, list[ReportItem]]
# That of the running source, which need not be the installed one.
_VERSION = sys.modules["calmsm"].__version__
_LIBRARIES = ("numpy", "scipy", "pandas", "formulaic", "matplotlib")
_MOST_VISITS = 24
_TERMS_IN_A_FIGURE = 42
_OVERLAP = "Overlap of the treatment groups, by the denominator model."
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


def report_labels(study: Study, labels: Any, compared: list[str]) -> CheckedLabels | None:
    """A key may name a term of the balance, or one of the `compared` coefficients."""
    if labels is None:
        return None
    terms = list(compared)
    if study.weighting is not None:
        with suppress(LimitError):
            terms += list(balance_table(study)["term"])
    elif not compared:
        raise CalmsmError("labels has no effect: this report has no balance and no comparison.")
    readable(terms, labels, study.table.names)
    return CheckedLabels(labels)


def design_sections(
    studies: list[Study], methods: list[str], events: dict[str, Bools], labels: Any
) -> Sections:
    """`methods` follow the sentences on the weights. The first data set stands for any others."""
    if len(studies) == 1:
        return _design(studies[0], methods, events, labels)
    pooling = (
        f"The whole analysis was repeated on each of {len(studies):,} imputed data sets, and the "
        "estimates were pooled by Rubin's rules; counts and settings are given for the first."
    )
    sections = _design(studies[0], [*methods, pooling], events, labels)
    for heading in sections.keys() - {"Methods"}:
        sections[heading].insert(0, f"In the first of the {len(studies):,} imputed data sets:")
    if studies[0].weighting is not None:
        with suppress(LimitError):
            table = labelled_balance(balance_over(studies), labels, studies[0].cohort.table.names)
            worst = table.assign(**{name: table[f"worst_{name}"] for name in WEIGHTINGS})
            sections["Balance"][:0] = [
                _balance_tables(table, f"Mean over the {len(studies):,} data sets"),
                _balance_tables(worst, "Furthest from 0 in any data set"),
            ]
    return sections


def _design(study: Study, methods: list[str], events: dict[str, Bools], labels: Any) -> Sections:
    account = account_of(study)
    sentences = [*account.methods(), *methods, f"We used calmsm {_VERSION}."]
    sections: Sections = {
        "Methods": [" ".join(sentences)],
        "Flow of patients": [_patient_flow(account, events)],
    }
    if not study.is_weighted:
        return sections
    if study.weighting is not None:
        models = fitted_models(study).values()
        sections["Weight models"] = [summarise_model(description) for description, _ in models]
    sections["Weights"] = [
        account.summary()._thinned(_MOST_VISITS),
        Picture(_SPREAD, partial(plot_weights, study)),
    ]
    # Supplied weights need not have a fitted denominator.
    for treatment in study.treatments if study.source != "supplied" else ():
        draw = partial(plot_overlap, study, treatment=treatment.node.text)
        sections["Weights"].append(Picture(_OVERLAP, draw))
    sections["Balance"] = _balance(account, labels)
    return sections


def _patient_flow(account: Account, events: dict[str, Bools]) -> Summary:
    """`events` marks, by name, the fitted rows on which the outcome has an event."""
    study = account.study
    owner = study.owner[study.patient]
    counts = {
        "In the data": len(study.cohort.table.ids),
        **account.entered(),
        "In the outcome analysis": count_distinct(owner),
        **{
            f"Of those, with the event ({name})": count_distinct(owner[rows])
            for name, rows in events.items()
        },
    }
    parts = {"From the data to the analysis": counts, "How follow-up ended": account.endings()}
    tables = {name: pd.Series(each).to_frame("patients") for name, each in parts.items() if each}
    notes = ["No id was given, so each row counts as a patient."] if study.table.id is None else []
    return Summary("", {}, tables, notes)


def _balance(account: Account, labels: Any) -> list[ReportItem]:
    """Each process's table, and Love plots that each fit on a page."""
    study = account.study
    if study.weighting is None:
        return ["The weights came without their models, so balance is not shown."]
    try:
        table = balance_table(study)
    except LimitError:
        return ["There are too many terms and rows to tabulate."]
    if table.empty:
        return ["There is no term to balance."]
    table = labelled_balance(table, labels, study.cohort.table.names)
    blocks: list[ReportItem] = [account.balance_meaning, _balance_tables(table, "")]
    parts = table.groupby("strategy", sort=False) if "strategy" in table else [(None, table)]
    for strategy, rows in parts:
        whose = "" if strategy is None else f" under the strategy “{strategy}”"
        caption = f"Balance{whose}. The band spans -0.1 to 0.1."
        for places in np.array_split(np.arange(len(rows)), -(-len(rows) // _TERMS_IN_A_FIGURE)):
            blocks.append(Picture(caption, partial(balance_plots.love, rows.iloc[places], None)))
    return blocks


def _balance_tables(table: pd.DataFrame, title: str) -> Summary:
    """A table for each strategy, process and level."""
    is_marked = table["in_numerator"] if "in_numerator" in table else pd.Series(False, table.index)
    shown = table[WEIGHTINGS].dropna(axis=1, how="all")
    shown = shown.mask(is_marked, axis=0).set_axis(
        table["term"].mask(is_marked, table["term"] + " †")
    )
    keys = table[[key for key in ("strategy", "process", "level") if key in table]].to_numpy()
    names = np.array([", ".join(filter(None, map(str, row))) for row in keys])
    tables = {name: shown[names == name] for name in dict.fromkeys(names.tolist())}
    notes = ["† In the numerator: the weights do not balance it."] if is_marked.any() else []
    return Summary(title, {}, tables, notes)


def id_remover(study: Study) -> Callable[[str], str]:
    """A report is for others, but messages list patients: "9 rows of 2 patients (id 4, 17)"."""
    table = study.cohort.table
    names = "|".join(re.escape(str(name)) for name in (table.id, "index"))
    labels = [table.ids, table.frame.index]
    # If an id may hold a bracket, only the last bracket is sure to be past the list.
    is_unclear = any(")" in str(x) for ids in labels if ids.dtype.kind not in "iufMm" for x in ids)
    listed = ".*" if is_unclear else "[^)]*"
    pattern = re.compile(rf"(\d(?: rows?| patients?)?) \((?:{names}) {listed}\)", re.DOTALL)
    return lambda text: pattern.sub(r"\1", text)


def write_report(
    path: Path,
    title: Any,
    studies: list[Study],
    sections: Mapping[str, Sequence[ReportItem]],
    raised: Iterable[CalmsmWarning],
) -> Path:
    """Write the file, with the warnings that were `raised` and without any data set's ids."""
    removers = [id_remover(study) for study in studies]

    def without_ids(text: str) -> str:
        for remove in removers:
            text = remove(text)
        return text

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
