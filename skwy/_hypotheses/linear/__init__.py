"""Linear models.

`specification` reads the `settings` as `terms`, and `assembly` builds each `Model`. `solver` fits
one directly, with any leading axis of draws. `counts` and `errors` are the quicker kernels for two
kinds of draw, and hand the solver any draw in which they would lose digits. `problem` picks.
"""
