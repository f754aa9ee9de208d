"""From the arguments of fit_weights to the engine's list of processes."""
