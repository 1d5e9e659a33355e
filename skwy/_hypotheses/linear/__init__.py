"""Linear models: the public `hypotheses`, their `specification` in `terms`, and `bound` to data."""
