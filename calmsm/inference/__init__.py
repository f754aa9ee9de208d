"""Influence values or replicates become variances, confidence intervals and contrasts."""
