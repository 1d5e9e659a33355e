"""Linear models: the public `hypotheses`, their `specification` and `designs`, `bound` to data."""
