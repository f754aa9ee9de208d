"""Simulated cohorts with known true effects, which each frame holds in ``attrs["truth"]``."""

from calmsm.datasets.cohorts import simulate_dose, simulate_hers, simulate_hiv, simulate_paper
from calmsm.datasets.example import example
from calmsm.datasets.trial import simulate_trial

__all__ = [
    "example",
    "simulate_dose",
    "simulate_hers",
    "simulate_hiv",
    "simulate_paper",
    "simulate_trial",
]
