"""Covariates in the wrong model: a numerator, the MSM, or a model of what came before them."""

from calmsm import AdjustmentWarning, AssignmentWarning, FormulaError
from calmsm.checks import adjustment
from checks.entry_points import BARE, CURVES, IPW, TRIAL, Analysis
from checks.simulated import changed
from checks.table import (
    NO_MODELS,
    NO_NUMERATOR,
    ONE_ROW,
    ONLY_NUMBERS,
    OWN_FORMULA,
    Row,
    ToldEarlier,
)

BY_SEX = Analysis(numerator="sex", denominator="sex + x")
NO_EVENTS = "calmsm.ipw is not told which columns are events, or come after the treatment."

ROWS = [
    Row(
        adjustment.varying_numerator,
        AdjustmentWarning,
        r"The numerator has the time-varying covariate 'x'.*first\(x\)",
        slip=Analysis(numerator="x"),
        correct=Analysis(
            changed(before=lambda d: d.groupby("id")["a"].shift(fill_value=0)),
            numerator="first(x) + before + stop",
            denominator="first(x) + before + stop + x",
        ),
        cells={"emulate_trial": NO_NUMERATOR, "ipwpoint": ONE_ROW, BARE: NO_MODELS},
    ),
    Row(
        adjustment.varying_numerator,
        AdjustmentWarning,
        "The censoring_numerator has the time-varying covariate 'x'",
        slip=Analysis(censoring="a + x", censoring_numerator="x"),
        correct=Analysis(censoring="a + x", censoring_numerator="a"),
        cells={
            "emulate_trial": NO_NUMERATOR,
            "ipwtm": "With type='cens' it is not told the treatment, which a numerator may hold, "
            "and so cannot tell that from a confounder.",
            "ipwpoint": ONE_ROW,
            BARE: NO_MODELS,
        },
    ),
    *(
        Row(
            adjustment.post_treatment_term,
            AdjustmentWarning,
            f"The model of 'a' holds the row's own '{later}'",
            slip=Analysis(denominator=f"x + {later}", censoring="x"),
            correct=Analysis(denominator=f"x + lag({later}, fill=0)", censoring="x"),
            cells={
                "emulate_trial": ToldEarlier(FormulaError, f"reads the row's own '{later}'"),
                IPW: NO_EVENTS,
                BARE: NO_MODELS,
            },
        )
        for later in ("death", "lost")
    ),
    Row(
        adjustment.unadjusted_numerator,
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
    Row(
        adjustment.unweighted_treatment,
        AssignmentWarning,
        "uses later values of 'a'.*assignment='once' weights for the first only",
        slip=Analysis(assignment="once"),
        correct=Analysis(assignment="once", terms="first(a)"),
        cells={TRIAL: "A trial has no assignment='once'.", f"{IPW} {BARE}": ONLY_NUMBERS},
    ),
    Row(
        adjustment.varying_covariate,
        AdjustmentWarning,
        r"has the time-varying covariate 'x'.*first\(x\)",
        slip=Analysis(terms="{treatment} + I(x > 0)"),
        correct=Analysis(terms="{treatment} + I(first(x) > 0)"),
        cells={"Trial.curves": OWN_FORMULA, f"{IPW} {BARE}": ONLY_NUMBERS},
    ),
]
