"""Initial weights, restrictions, the calibration solver and the Weights object."""
