"""The outcome model, its covariances, the bootstrap and regimes."""
