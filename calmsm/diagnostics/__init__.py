"""An analysis and its estimate become tables of numbers, and warnings."""
