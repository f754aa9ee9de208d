"""Weighted survival curves: their rows, their estimates and their tables."""
