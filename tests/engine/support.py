"""Helpers that the tests of the engine share."""

import numpy as np
from scipy import stats

from skwy import Estimate, WestfallYoung

ROWS = np.arange(100.0)


def fit(hypotheses, *data, resampler=None, **options):
    return WestfallYoung(
        hypotheses, resampler, **{"n_resamples": 199, "random_state": 0} | options
    ).fit(*data)


def mean(X, y):
    return Estimate(X.mean(), stats.sem(X), null=45)
