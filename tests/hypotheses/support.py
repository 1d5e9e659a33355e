"""Helpers that the tests of hypotheses share."""

import numpy as np
from numpy.testing import assert_allclose

from skwy import HolmAdjuster


def table(hypothesis, *data):
    return HolmAdjuster(hypothesis).fit(*data).summary()


def assert_matches(row, estimate, stderr, pvalue):
    ours = row[["estimate", "stderr", "pvalue"]].to_numpy(float).T.ravel()
    assert_allclose(ours, np.ravel([estimate, stderr, pvalue]), rtol=1e-7)
