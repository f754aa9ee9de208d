"""From the arguments of fit_msm to an outcome model, and on to its predictions."""
