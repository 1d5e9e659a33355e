"""How the data could have come out.

`resamplers` holds the public classes, which are settings. Given a sample, each makes `Draws` of one
of the kinds in `draws`, whose random numbers come from `sources`.
"""
