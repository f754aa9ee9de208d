"""The report of fitted curves."""

from functools import partial
from pathlib import Path
from typing import Any

from calmsm.api.curves import Curves
from calmsm.api.report_sections import checked_path, design_sections, report_labels, write_report
from calmsm.display.document import Picture
from calmsm.messages import keeping_warnings
from calmsm.reporting.methods_text import curve_methods, error_methods


def report_curves(
    curves: Curves, path: Any, title: str, times: Any, reference: Any, labels: Any, alpha: float
) -> Path:
    file, model, replicates = checked_path(path), curves._tables.model, curves._tables.replicates
    resampled = None if replicates is None else replicates.resampled
    methods = [curve_methods(model), error_methods(model.study, model.unit, "robust", resampled)]
    events = {
        f"the event ({name})": model.events.status == number
        for number, name in enumerate(model.events.labels, 1)
    }
    with keeping_warnings() as heard:
        summary = curves.summary(times, reference, alpha=alpha)
        labels = report_labels(model.study, labels, [])
        sections = design_sections(model.study, methods, events, labels)
    caption = f"Risks, with pointwise {100 * (1 - alpha):g}% intervals."
    sections["Estimates"] = [summary, Picture(caption, partial(curves.plot, alpha=alpha))]
    return write_report(file, title, model.study, sections, [*curves._warnings, *heard])
