"""Likelihoods on arrays, and the Newton solver that fits many replicates at once."""
