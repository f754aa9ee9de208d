"""From a DataFrame to checked, sorted rows: who, which visit, at risk, stopped."""
