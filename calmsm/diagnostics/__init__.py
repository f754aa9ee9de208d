"""Balance, warnings, tables and plots."""
