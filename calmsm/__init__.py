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
    VisitWarning,
)

if TYPE_CHECKING:
    from calmsm import datasets, ipw
    from calmsm.formula.api import design_matrix
    from calmsm.msm.api import fit_msm
    from calmsm.msm.results import MSMResults
    from calmsm.weighting.api import fit_weights
    from calmsm.weighting.results import Weights

__version__ = "0.1.0"
__all__ = [
    "AdjustmentWarning",
    "AlignmentWarning",
    "AssignmentWarning",
    "CalibrationError",
    "CalmsmError",
    "CalmsmWarning",
    "ClusteringWarning",
    "CodingWarning",
    "CompetingEventWarning",
    "ConvergenceError",
    "DataError",
    "ExtrapolationWarning",
    "ExtremeWeightsWarning",
    "FormulaError",
    "FormulaWarning",
    "MSMResults",
    "NoEstimateWarning",
    "PortingWarning",
    "PositivityWarning",
    "QuantityWarning",
    "VisitWarning",
    "Weights",
    "datasets",
    "design_matrix",
    "fit_msm",
    "fit_weights",
    "ipw",
]

# Loaded on first use, so that bootstrap workers start without importing pandas.
_HOMES = {
    "design_matrix": "formula.api",
    "fit_weights": "weighting.api",
    "Weights": "weighting.results",
    "fit_msm": "msm.api",
    "MSMResults": "msm.results",
}


def __getattr__(name: str) -> Any:
    if name in ("datasets", "ipw"):
        return import_module(f"calmsm.{name}")
    if name in _HOMES:
        return getattr(import_module(f"calmsm.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'calmsm' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
