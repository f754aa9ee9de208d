"""Rows that no clone has, and that follow another model than the clones' own."""

from calmsm import AdjustmentWarning
from calmsm.checks import other_rows
from checks.entry_points import BARE, IPW, Analysis
from checks.simulated import changed
from checks.table import Row

# Those who cannot enter are never treated.
UNTREATED = changed(a=lambda d: d["a"] * d["sex"])
ELIGIBLE = {"eligible": "sex == 1"}

ROWS = [
    Row(
        other_rows.misleading_rows,
        AdjustmentWarning,
        r"denominator model \(a ~ x\) is also fitted to .*model_rows='trial'",
        slip=Analysis(UNTREATED, options={"emulate_trial": ELIGIBLE}),
        correct=Analysis(UNTREATED, options={"emulate_trial": ELIGIBLE | {"model_rows": "trial"}}),
        cells={f"fit_weights {IPW} {BARE}": "Without clones, every modelled row is weighted."},
    ),
]
