"""A numerator's covariate that the outcome model does not adjust for."""

from calmsm import AdjustmentWarning
from calmsm.checks import numerators
from checks.entry_points import BARE, CURVES, IPW, TRIAL, Analysis
from checks.table import NO_NUMERATOR, ONLY_NUMBERS, Row

BY_SEX = Analysis(numerator="sex", denominator="sex + x")

ROWS = [
    Row(
        numerators.unadjusted_numerator,
        AdjustmentWarning,
        "The numerator has 'sex', but the MSM does not.*add it to the MSM",
        slip=BY_SEX,
        correct=BY_SEX.but(terms="{treatment} + sex"),
        cells={
            TRIAL: NO_NUMERATOR,
            f"{IPW} {BARE}": ONLY_NUMBERS,
            CURVES: {"words": "'sex', but the curves' formula does not.*use fit_msm with it"},
        },
    ),
]
