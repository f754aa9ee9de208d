"""The reports of MSMs and of curves, from one data set or pooled over several."""

from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from calmsm.analysis.curves.tables import Tables
from calmsm.analysis.msm.outcome import Outcome
from calmsm.analysis.study import Study
from calmsm.arrays import Bools
from calmsm.display.document import Picture, ReportItem
from calmsm.display.summary import Summary
from calmsm.errors import CalmsmError, CalmsmWarning
from calmsm.reporting import methods_text
from calmsm.reporting.imputed_balance import summarise_imputed_balance
from calmsm.reporting.regime_lines import draw_regimes
from calmsm.reporting.report import (
    Sections,
    design_sections,
    id_remover,
    report_labels,
    write_report,
)
from calmsm.reporting.table_labels import confidence_level, limit_headings

_MOST_TIMES = 12


def msm_sections(
    outcomes: list[Outcome],
    methods: list[str],
    labels: Any,
    regimes: Any,
    predict: Callable[..., pd.DataFrame],
    options: dict[str, Any],
    alpha: float,
) -> Sections:
    """All but the estimates. `predict` gives the table of the `regimes`, and takes `options`."""
    outcome = outcomes[0]
    results: Sections = {"Estimates": []}
    methods = [*methods_text.msm_methods(outcome), *methods]
    if regimes is not None:
        results["Regimes"], sentence = _regimes(outcomes, regimes, predict, options, alpha)
        methods.append(sentence)
    elif given := [name for name, value in options.items() if value is not None]:
        raise CalmsmError(f"{given[0]} has no effect without regimes.")
    events = {}
    if outcome.is_binary and (outcome.family in ("cox", "binomial") or outcome.is_terminal):
        events = {cause.response.name: cause.response.values > 0 for cause in outcome.causes}
    return _design([each.study for each in outcomes], methods, events, labels) | results


def curve_sections(
    fits: list[Tables], summary: Summary, draw: Callable[[], Any], labels: Any, alpha: float
) -> Sections:
    """The design, and then the `summary` of the curves and their plot."""
    model = fits[0].model
    resampled = fits[0].replicates.resampled if fits[0].replicates else None
    methods = [
        methods_text.curve_methods(model),
        methods_text.error_methods(model.study, model.unit, "robust", resampled),
    ]
    status = model.events.status
    events = {name: status == number for number, name in enumerate(model.events.labels, 1)}
    labels = report_labels(model.study, labels, [])
    sections = _design([fit.model.study for fit in fits], methods, events, labels)
    caption = f"Risks, with pointwise {confidence_level(alpha)} intervals."
    return sections | {"Estimates": [summary, Picture(caption, draw)]}


def _design(
    studies: list[Study], methods: list[str], events: dict[str, Bools], labels: Any
) -> Sections:
    """The first data set stands for the others, except in the balance."""
    events = {f"the event ({name})": rows for name, rows in events.items()}
    if len(studies) == 1:
        return design_sections(studies[0], methods, events, labels)
    pooling = (
        f"The whole analysis was repeated on each of {len(studies):,} imputed data sets, and the "
        "estimates were pooled by Rubin's rules; counts and settings are given for the first."
    )
    sections = design_sections(studies[0], [*methods, pooling], events, labels)
    for heading in sections.keys() - {"Methods"}:
        sections[heading].insert(0, f"In the first of the {len(studies):,} imputed data sets:")
    # Where balance cannot be shown, the first data set's section says why.
    with suppress(CalmsmError):
        overall = summarise_imputed_balance(studies, labels)
        sections["Balance"].insert(0, overall)
    return sections


def write_results(
    path: Path,
    title: str,
    studies: list[Study],
    sections: Sections,
    raised: Iterable[CalmsmWarning],
) -> Path:
    """Write the file. A warning may name patients who are in a later data set only."""
    for study in studies[1:]:
        without_ids = id_remover(study)
        raised = [type(each)(without_ids(str(each))) for each in raised]
    return write_report(path, title, studies[0], sections, raised)


def _regimes(
    outcomes: list[Outcome],
    regimes: Any,
    predict: Callable[..., pd.DataFrame],
    options: dict[str, Any],
    alpha: float,
) -> tuple[list[ReportItem], str]:
    """Tables and plots of the regimes and of any contrast, and a sentence for the methods."""
    requests = [{**options, "reference": None, "contrast": None}]
    if options["reference"] is not None or options["contrast"] is not None:
        requests.append(options)
    tables = [predict(**request) for request in requests]
    settings = {
        f"Regime “{name}”": "; ".join(f"{column} = {_text(v)}" for column, v in regime.items())
        for name, regime in regimes.items()
    }
    items: list[ReportItem] = [Summary("", settings, {}, [])]
    has_all_times = options["times"] is None
    for request, table in zip(requests, tables):
        what = table.attrs["description"]
        if table.attrs["contrast"]:
            what += f": {table.attrs['direction']}"
        whole = table if has_all_times else predict(**request | {"times": None})
        caption = f"{what}, with pointwise {confidence_level(alpha)} intervals."
        items.append(_tabulated(table, what, has_all_times, alpha))
        items.append(Picture(caption, partial(draw_regimes, whole, outcomes, None, None)))
    return items, methods_text.regime_methods(regimes, tables[0].attrs)


def _text(value: Any) -> str:
    """A regime's setting of one column."""
    if isinstance(value, Mapping):
        return ", ".join(f"{each} at {visit}" for visit, each in value.items())
    return ", ".join(map(str, value)) if pd.api.types.is_list_like(value) else str(value)


def _tabulated(table: pd.DataFrame, what: str, may_thin: bool, alpha: float) -> Summary:
    """A table for each regime. If it `may_thin`, a long one shows evenly spread times."""
    tables = {}
    notes = []
    for name, rows in table.groupby("regime", sort=False):
        if may_thin and len(rows) > _MOST_TIMES:
            notes = [f"{_MOST_TIMES} of the {len(rows):,} times are shown."]
            rows = rows.iloc[np.linspace(0, len(rows) - 1, _MOST_TIMES).round().astype(int)]
        times = [f"{time:.10g}" if isinstance(time, float) else time for time in rows["time"]]
        index = pd.Index(times, name=table.attrs["time"])
        tables[str(name)] = rows[["estimate", "se", "lower", "upper"]].set_axis(index)
    if table.attrs["quantity"] != "mean":
        notes.append("A value counts the events up to and including its time or visit.")
    facts = {"Intervals": table.attrs["intervals"]}
    return Summary(what, facts, tables, notes, limit_headings(alpha))
