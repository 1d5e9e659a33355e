"""A/B tests.

`layout` finds the arms, segments and comparisons. `cells` holds one arm of one segment, and
`algebra` turns cells' moments into estimates, for `means`. `quantiles` needs no moments.
`first_order` serves the resamplers that need residuals or influence functions.
"""
