"""How the data could have come out: one file for each kind of draw, with its resamplers.

A resampler is settings. For a fit it makes `Draws`, which give a block of draws in two forms:
`block`, one array for the kernels, and `datasets`, plain data for any callable.
"""
