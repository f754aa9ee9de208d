"""Curves that count patients at risk after they left, or have too few."""

import numpy as np

from calmsm import ClusteringWarning, QuantityWarning, VisitWarning
from calmsm.checks import groups
from checks.entry_points import MSM, Analysis
from checks.simulated import changed, cohort
from checks.table import Row


def late_entry():
    """One patient enters alone, and dies before any other enters."""
    data = cohort()
    early = data.loc[data["death"] == 1, "id"].iloc[0]
    data.loc[data["id"] == early, "a"] = 1
    delay = np.where(data["id"] == early, 0, 10)
    return data.assign(start=data["start"] + delay, stop=data["stop"] + delay)


def left_early():
    """Follow-up that ends without an event ends early in its last visit."""
    data = cohort()
    is_cut = ~data["id"].duplicated(keep="last") & (data["death"] == 0)
    return data.assign(stop=data["stop"] - 0.75 * is_cut)


ONE_TREATED = changed(a=lambda d: (d["id"] == 0) * 1)

ROWS = [
    Row(
        groups.short_visits,
        VisitWarning,
        "By 'start' and 'stop', follow-up ends within a visit",
        slip=Analysis(left_early, outcome="Surv(visit, visit + 1, death)"),
        correct=Analysis(
            left_early, outcome="Surv(start - first(start), stop - first(start), death)"
        ),
        cells={
            MSM: "An MSM's fit shows no risks. Its regimes do, and they give this warning.",
            "Trial.curves": {"correct": Analysis()},
        },
    ),
    Row(
        groups.lone_group,
        ClusteringWarning,
        "has one patient or cluster only",
        slip=Analysis(ONE_TREATED, denominator="1", calibrate=False),
        cells={MSM: "An MSM has coefficients, and no groups with variances of their own."},
    ),
    Row(
        groups.emptied_risk_set,
        QuantityWarning,
        "everyone at risk at .* has an event, so survival stays 0",
        slip=Analysis(late_entry),
        correct=Analysis(late_entry, outcome="Surv(visit, visit + 1, death)"),
        cells={
            MSM: "A Cox model's coefficients are no product over time, so later entrants count.",
            "Trial.curves": "Every clone enters at followup 0, so none enters late.",
        },
    ),
]
