"""Marginal structural models with jointly calibrated treatment and censoring weights."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from calmsm.errors import (
    AdjustmentWarning,
    AlignmentWarning,
    AssignmentWarning,
    CalibrationError,
    CalmsmError,
    CalmsmWarning,
    ClusteringWarning,
    CodingWarning,
    CompetingEventWarning,
    ConvergenceError,
    DataError,
    ExtrapolationWarning,
    ExtremeWeightsWarning,
    FormulaError,
    FormulaWarning,
    NoEstimateWarning,
    PortingWarning,
    PositivityWarning,
    QuantityWarning,
    UnusedArgumentWarning,
    VisitWarning,
)
from calmsm.former_paths import keep_former_paths

if TYPE_CHECKING:
    from calmsm import datasets, ipw
    from calmsm.api.balance_table import balance_table
    from calmsm.api.bootstrap import BootstrapResults, bootstrap
    from calmsm.api.coefficients import ContrastResults
    from calmsm.api.curves import Curves
    from calmsm.api.design_matrix import design_matrix
    from calmsm.api.emulate_trial import emulate_trial
    from calmsm.api.fit_curves import fit_curves
    from calmsm.api.fit_msm import fit_msm
    from calmsm.api.fit_weights import fit_weights
    from calmsm.api.fitted_model import FittedModel
    from calmsm.api.msm_results import MSMResults
    from calmsm.api.pool import PooledCurves, PooledResults, pool
    from calmsm.api.split_followup import split_followup
    from calmsm.api.trial import Trial
    from calmsm.api.weights import LabelledRestrictions, Weights
    from calmsm.display.summary import Summary

__version__ = "0.2.0"
__all__ = [
    "AdjustmentWarning",
    "AlignmentWarning",
    "AssignmentWarning",
    "BootstrapResults",
    "CalibrationError",
    "CalmsmError",
    "CalmsmWarning",
    "ClusteringWarning",
    "CodingWarning",
    "CompetingEventWarning",
    "ContrastResults",
    "ConvergenceError",
    "Curves",
    "DataError",
    "ExtrapolationWarning",
    "ExtremeWeightsWarning",
    "FittedModel",
    "FormulaError",
    "FormulaWarning",
    "LabelledRestrictions",
    "MSMResults",
    "NoEstimateWarning",
    "PooledCurves",
    "PooledResults",
    "PortingWarning",
    "PositivityWarning",
    "QuantityWarning",
    "Summary",
    "Trial",
    "UnusedArgumentWarning",
    "VisitWarning",
    "Weights",
    "balance_table",
    "bootstrap",
    "datasets",
    "design_matrix",
    "emulate_trial",
    "fit_curves",
    "fit_msm",
    "fit_weights",
    "ipw",
    "pool",
    "split_followup",
]

# Loaded on first use, so that bootstrap workers start without importing pandas.
_HOMES = {
    "BootstrapResults": "api.bootstrap",
    "ContrastResults": "api.coefficients",
    "Curves": "api.curves",
    "FittedModel": "api.fitted_model",
    "LabelledRestrictions": "api.weights",
    "MSMResults": "api.msm_results",
    "PooledCurves": "api.pool",
    "PooledResults": "api.pool",
    "Summary": "display.summary",
    "Trial": "api.trial",
    "Weights": "api.weights",
    "balance_table": "api.balance_table",
    "bootstrap": "api.bootstrap",
    "design_matrix": "api.design_matrix",
    "emulate_trial": "api.emulate_trial",
    "fit_curves": "api.fit_curves",
    "fit_msm": "api.fit_msm",
    "fit_weights": "api.fit_weights",
    "pool": "api.pool",
    "split_followup": "api.split_followup",
}

keep_former_paths()


def __getattr__(name: str) -> Any:
    if name in ("datasets", "ipw"):
        return import_module(f"calmsm.{name}")
    if name in _HOMES:
        return getattr(import_module(f"calmsm.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'calmsm' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
