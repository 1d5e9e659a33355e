"""Linear models.

`specification` reads the `settings` as `terms`, and `assembly` builds each `Model`. `solver` fits
one directly, with any leading axis of draws. `counts`, `errors` and `reassignments` are the kernels
for the kinds of draw. The first two take `shortcuts`, and hand the solver any draw in which those
would lose digits. `problem` picks the kernel.
"""
