"""Terms that read the end of a row which an event has shortened."""

import numpy as np

from calmsm import AdjustmentWarning
from calmsm.checks import own_end
from checks.entry_points import Analysis
from checks.simulated import changed
from checks.table import OWN_FORMULA, Row

EXACT = changed(stop=lambda d: d["stop"] - d["death"] * np.linspace(0.1, 0.9, len(d)))

ROWS = [
    Row(
        own_end.term_reads_own_end,
        AdjustmentWarning,
        "depends on when the row ends",
        slip=Analysis(EXACT, terms="{treatment} + I(first(sex) * log(stop))"),
        correct=Analysis(EXACT),
        cells={
            "Trial.curves": OWN_FORMULA,
            "fit_curves:*": {"slip": Analysis(EXACT, terms="I(stop > 0.7)")},
        },
    ),
]
