"""A Study, and its outcome model if there is one, become warnings and refusals."""
