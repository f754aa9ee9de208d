"""The sections of an MSM's report."""

from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from calmsm.api.report_sections import Sections, design_sections, report_labels
from calmsm.display.document import Block, Picture
from calmsm.display.summary import Summary
from calmsm.errors import CalmsmError
from calmsm.reporting import methods_text
from calmsm.reporting.comparison import treatment_terms

if TYPE_CHECKING:
    from calmsm.api.msm_results import MSMResults

_MOST_TIMES = 12


def msm_sections(
    fit: "MSMResults",
    regimes: Any,
    options: dict[str, Any],
    exponentiate: bool,
    compare: bool,
    labels: Any,
    alpha: float,
) -> Sections:
    """`options` are those of predict_regimes."""
    outcome, study = fit._fitted.outcome, fit._fitted.study
    labels = report_labels(study, labels, treatment_terms(outcome) if compare else [])
    results: Sections = {"Estimates": [fit.summary(exponentiate, alpha=alpha)]}
    unit = study.unit(outcome.predictor)
    methods = [
        *methods_text.msm_methods(outcome),
        methods_text.error_methods(study, unit, fit.cov_type, fit._resampled),
        f"Intervals of coefficients are {fit.tidy(alpha=alpha).attrs['intervals']}.",
    ]
    if compare:
        shown: dict[str, Any] = {"exponentiate": exponentiate, "alpha": alpha, "labels": labels}
        picture = Picture(
            "The estimates under each kind of weights.", partial(fit.plot_compare, **shown)
        )
        results["Estimates"] += [fit.compare(wide=True, **shown), picture]
    if regimes is not None:
        results["Regimes"], sentence = _regimes(fit, regimes, options, alpha)
        methods.append(sentence)
    elif given := [name for name, value in options.items() if value is not None]:
        raise CalmsmError(f"{given[0]} has no effect without regimes.")
    has_events = outcome.is_binary and (
        outcome.family in ("cox", "binomial") or outcome.is_terminal
    )
    events = {
        f"the event ({cause.response.name})": cause.response.values > 0
        for cause in outcome.causes * has_events
    }
    return design_sections(study, methods, events, labels) | results


def _regimes(
    fit: "MSMResults", regimes: Any, options: dict[str, Any], alpha: float
) -> tuple[list[Block], str]:
    alone = {**options, "reference": None, "contrast": None}
    tables = [fit.predict_regimes(regimes, alpha=alpha, **alone)]
    if options["reference"] is not None or options["contrast"] is not None:
        tables.append(fit.predict_regimes(regimes, alpha=alpha, **options))
    settings = {
        f"Regime “{name}”": "; ".join(f"{column} = {_text(v)}" for column, v in regime.items())
        for name, regime in regimes.items()
    }
    blocks: list[Block] = [Summary("", settings, {}, [])]
    for table in tables:
        what = table.attrs["description"]
        if table.attrs["contrast"]:
            what += f": {table.attrs['direction']}"
        whole = table
        if options["times"] is not None:
            own = options if table.attrs["contrast"] else alone
            whole = fit.predict_regimes(regimes, alpha=alpha, **own | {"times": None})
        draw = partial(fit._draw_regimes, whole, None, True, None)
        caption = f"{what}, with pointwise {100 * (1 - alpha):g}% intervals."
        blocks += [_tabulated(table, what, options["times"] is None, alpha), Picture(caption, draw)]
    return blocks, methods_text.regime_methods(regimes, tables[0].attrs)


def _text(value: Any) -> str:
    if isinstance(value, Mapping):
        return ", ".join(f"{each} at {visit}" for visit, each in value.items())
    return ", ".join(map(str, value)) if pd.api.types.is_list_like(value) else str(value)


def _tabulated(table: pd.DataFrame, what: str, may_thin: bool, alpha: float) -> Summary:
    level, tables, notes = f"{100 * (1 - alpha):g}%", {}, []
    for name, rows in table.groupby("regime", sort=False):
        if may_thin and len(rows) > _MOST_TIMES:
            notes = [f"{_MOST_TIMES} of the {len(rows):,} times are shown."]
            rows = rows.iloc[np.linspace(0, len(rows) - 1, _MOST_TIMES).round().astype(int)]
        times = [f"{time:.10g}" if isinstance(time, float) else time for time in rows["time"]]
        index = pd.Index(times, name=table.attrs["time"])
        tables[str(name)] = rows[["estimate", "se", "lower", "upper"]].set_axis(index)
    headings = {"lower": f"lower {level}", "upper": f"upper {level}"}
    if table.attrs["quantity"] != "mean":
        notes.append("A value counts the events up to and including its time or visit.")
    return Summary(what, {"Intervals": table.attrs["intervals"]}, tables, notes, headings)
