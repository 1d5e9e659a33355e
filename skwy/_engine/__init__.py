"""A family of hypotheses, run over blocks of draws.

`family` estimates the hypotheses on the data, and `study` pairs them with a resampler once `design`
has checked the pairing. `evaluation` gives a block's estimates, `scoring` counts them against the
data, and `run` folds the counts that `workers` return for each span of the `schedule`.
"""
