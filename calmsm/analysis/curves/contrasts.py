"""Comparing groups' risks, and their restricted mean times."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from calmsm.analysis.curves.tables import Reading, Tables
from calmsm.arrays import Floats
from calmsm.engine.curves_variance import restricted_mean_gradient
from calmsm.errors import CalmsmError, DataError, NoEstimateWarning
from calmsm.inference.intervals import check_alpha
from calmsm.inference.scales import Scale
from calmsm.messages import choose, is_number, listing, warn
from calmsm.panel.columns import read_level
from calmsm.panel.values import level_text


def place_of(value: Any, labels: list[str]) -> int | None:
    """Where a label is, whether it is given as text or as the value in the data."""
    level = read_level(value) if np.isscalar(value) else None
    texts = [value] if level is None else [value, level_text(level)]
    if level in (0, 1):
        texts += [str(bool(level)), str(int(bool(level)))]
    for text in texts:
        if isinstance(text, str) and text in labels:
            return labels.index(text)
    return None


@dataclass(frozen=True)
class Contrast:
    """Each of the other groups against the one numbered `base`."""

    labels: list[str]
    base: int
    kind: str

    @classmethod
    def read(cls, labels: list[str], reference: Any, kind: Any) -> "Contrast":
        if (base := place_of(reference, labels)) is None or len(labels) < 2:
            raise CalmsmError(
                f"reference={reference!r} must be one of two or more groups: {listing(labels, 12)}."
            )
        return cls(labels, base, choose("contrast", kind, ("difference", "ratio")))

    @property
    def others(self) -> list[int]:
        return [group for group in range(len(self.labels)) if group != self.base]

    @property
    def scale(self) -> Scale:
        return Scale("log" if self.kind == "ratio" else "plain")

    @property
    def meaning(self) -> dict[str, str]:
        reference, word = self.labels[self.base], "over" if self.kind == "ratio" else "minus"
        direction = f"each group {word} {reference!r}"
        return {"contrast": self.kind, "reference": reference, "direction": direction}

    @np.errstate(all="ignore")
    def of(self, values: Floats, base: Floats) -> Floats:
        return np.where(base > 0, values / base, np.nan) if self.kind == "ratio" else values - base

    def slopes(self, values: Floats, base: Floats) -> tuple[Any, Any]:
        if self.kind == "difference":
            return 1, -1
        base = np.where(base > 0, base, np.nan)
        return 1 / base, -values / base**2


def risk_contrasts(
    tables: Tables, contrast: Contrast, asked: Reading | None, alpha: float
) -> pd.DataFrame:
    fitted, base, parts, alpha = tables.fitted, contrast.base, [], check_alpha(alpha)
    for group in contrast.others:
        shown, times, replicates = asked or tables.at_own_times(group, base)
        risks = fitted.risks(group, times), fitted.risks(base, times)
        estimate = contrast.of(*risks)
        if replicates is None:
            own, other = contrast.slopes(*risks)
            spread = (
                own**2 * fitted.covariance(group, group, times)
                + 2 * own * other * fitted.covariance(group, base, times)
                + other**2 * fitted.covariance(base, base, times)
            )
        else:
            spread = contrast.of(replicates.risks(group, times), replicates.risks(base, times))
        found = tables.uncertainty(estimate, spread, contrast.scale, alpha, [group, base])
        has_zero = (np.isnan(found.lower) & ~np.isnan(risks[0] + risks[1])).any(axis=0)
        is_lone = tables.model.is_lone[group] or tables.model.is_lone[base]
        if asked and has_zero.any() and not is_lone:
            warn(
                NoEstimateWarning,
                f"The ratio of {contrast.labels[group]!r} to {contrast.labels[base]!r} lacks an "
                f"estimate or limits at {tables.model.time_name} "
                f"{listing((f'{time:.10g}' for time in shown[has_zero]), quote=False)}, where a "
                "risk is 0 in the data or in a replicate. Use a later time, or the difference.",
            )
        columns = {"time": shown, "estimate": estimate, **found._asdict()}
        parts.append(tables.rows(group, estimate.shape, columns))
    return tables.joined(parts, contrast.scale, alpha, quantity="risk", **contrast.meaning)


def restricted_means(
    tables: Tables, horizon: Any, contrast: Contrast | None, alpha: float
) -> pd.DataFrame:
    model, parts, alpha = tables.model, [], check_alpha(alpha)
    if not (is_number(horizon) and 0 < horizon < np.inf):
        raise CalmsmError(f"horizon must be one time after 0; got {horizon!r}.")
    if (early := (model.intervals.stop < 0) & (model.events.status > 0)).any():
        raise DataError(
            f"A restricted mean counts from time 0, but {model.time_name!r} has events before it, "
            f"on {model.study.table.describe(model.study.rows[early])}. Shift the times."
        )
    asked, scale = tables.at(horizon), contrast.scale if contrast else Scale("plain")
    for group in contrast.others if contrast else range(len(model.groups)):
        estimate, spread = _restricted_mean(tables, group, asked)
        if contrast:
            base, base_spread = _restricted_mean(tables, contrast.base, asked)
            if asked.replicates is None:
                own, other = contrast.slopes(estimate, base)
                spread = own * spread + other * base_spread
            else:
                spread = contrast.of(spread, base_spread)
            estimate = contrast.of(estimate, base)
        spread = spread @ spread if asked.replicates is None else spread
        involved = [group, contrast.base] if contrast else [group]
        found = tables.uncertainty(estimate, spread, scale, alpha, involved)
        columns = {"horizon": asked.shown, "estimate": estimate, **found._asdict()}
        parts.append(tables.rows(group, (1, 1), columns).drop(columns="event"))
    quantity, meaning = (
        "restricted mean time free of any event",
        contrast.meaning if contrast else {},
    )
    return tables.joined(parts, scale, alpha, quantity=quantity, **meaning)


def _restricted_mean(tables: Tables, group: int, asked: Reading) -> tuple[Floats, Floats]:
    """The estimate, with its replicates or else its derivative in each cluster's weight."""
    curve, horizon = tables.fitted.curves[group], asked.times[0]
    is_followed = tables.fitted.is_followed(group, horizon)
    estimate = np.where(is_followed, curve.restricted_mean(horizon), np.nan)
    if asked.replicates is None:
        return estimate, restricted_mean_gradient(curve, horizon, tables.model.row_cluster)
    return estimate, asked.replicates.restricted_means(group, horizon)
