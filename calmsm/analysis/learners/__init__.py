"""A scikit-learn classifier in place of a weight model's likelihood, cross-fitted by patient."""
