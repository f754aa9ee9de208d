"""Simulated cohorts with known true effects, which each frame holds in ``attrs["truth"]``."""

from calmsm.datasets.dose import simulate_dose
from calmsm.datasets.example import example
from calmsm.datasets.hers import simulate_hers
from calmsm.datasets.hiv import simulate_hiv
from calmsm.datasets.paper import simulate_paper
from calmsm.datasets.trial import simulate_trial

__all__ = [
    "example",
    "simulate_dose",
    "simulate_hers",
    "simulate_hiv",
    "simulate_paper",
    "simulate_trial",
]
