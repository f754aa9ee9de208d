"""A Study and its estimates become balance tables, summaries, methods text and plot data."""
