"""The reports of MSMs and of curves, from one data set or pooled over several."""

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from calmsm.analysis.curves.fitting import EstimatedCurves
from calmsm.analysis.msm.outcome import Outcome
from calmsm.display.document import Picture, ReportItem
from calmsm.display.summary import Summary
from calmsm.errors import CalmsmWarning
from calmsm.messages import keeping_warnings
from calmsm.reporting import methods_text
from calmsm.reporting.regime_lines import draw_regimes
from calmsm.reporting.report import checked_path, design_sections, report_labels, write_report
from calmsm.reporting.table_labels import confidence_level, limit_headings

_MOST_TIMES = 12


class RegimeRequest(NamedTuple):
    """The regimes of a report, if any. `predict` is `predict_regimes`, and takes the `options`."""

    regimes: Any
    predict: Callable[..., pd.DataFrame]
    options: dict[str, Any]


def write_msm_report(
    path: Any,
    title: str,
    outcomes: list[Outcome],
    methods: list[str],
    estimates: Callable[[Any], list[ReportItem]],
    labels: Any,
    labelled_terms: list[str],
    request: RegimeRequest | None,
    raised: Iterable[CalmsmWarning],
) -> Path:
    """`estimates(labels)` gives that section, in which `labels` may rename the `labelled_terms`."""
    file = checked_path(path)
    outcome = outcomes[0]
    studies = [each.study for each in outcomes]
    methods = [*methods_text.msm_methods(outcome), *methods]
    events = {}
    if outcome.is_binary and (outcome.family in ("cox", "binomial") or outcome.is_terminal):
        events = {cause.response.name: cause.response.values > 0 for cause in outcome.causes}
    with keeping_warnings() as heard:
        labels = report_labels(outcome.study, labels, labelled_terms)
        results = {"Estimates": estimates(labels)}
        if request is not None:
            results["Regimes"], sentence = _regimes(outcomes, *request)
            methods.append(sentence)
        sections = design_sections(studies, methods, events, labels) | results
    return write_report(file, title, studies, sections, [*raised, *heard])


def write_curve_report(
    path: Any,
    title: str,
    fits: list[EstimatedCurves],
    estimates: Callable[[], list[ReportItem]],
    labels: Any,
    raised: Iterable[CalmsmWarning],
) -> Path:
    """`estimates()` gives that section, once the path is known to be good."""
    file = checked_path(path)
    model = fits[0].model
    studies = [fit.model.study for fit in fits]
    methods = [
        methods_text.curve_methods(model),
        methods_text.error_methods(model.study, model.unit, "robust", fits[0].resampled),
    ]
    status = model.events.status
    events = {name: status == number for number, name in enumerate(model.events.labels, 1)}
    with keeping_warnings() as heard:
        results = {"Estimates": estimates()}
        labels = report_labels(model.study, labels, [])
        sections = design_sections(studies, methods, events, labels) | results
    return write_report(file, title, studies, sections, [*raised, *heard])


def _regimes(
    outcomes: list[Outcome], regimes: Any, predict: Callable[..., Any], options: dict[str, Any]
) -> tuple[list[ReportItem], str]:
    """Tables and plots of the regimes and of any contrast, and a sentence for the methods."""
    alpha = options["alpha"]
    requests = [{**options, "reference": None, "contrast": None}]
    if options["reference"] is not None or options["contrast"] is not None:
        requests.append(options)
    tables = [predict(regimes, **request) for request in requests]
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
        whole = table if has_all_times else predict(regimes, **request | {"times": None})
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
