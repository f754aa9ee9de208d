"""The rows of the table of checks: a module with `ROWS` for each module of calmsm.checks."""
