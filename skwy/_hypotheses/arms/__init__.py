"""A/B tests: the public `hypotheses`, the `layout` of their arms, `means` and `quantiles`."""
