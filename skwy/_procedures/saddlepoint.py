"""A t statistic whose permutation distribution is far from Student's, as a rare feature's is.

A permutation test stays exact under any fixed, increasing map of each statistic. The map here sends
t to the value that has, under Student's distribution, the tail area that t has under permutation.
"""

from dataclasses import dataclass, replace

import numpy as np

from skwy._procedures.distributions import Mixed, StudentT, concatenate
from skwy._procedures.statistics import Observed
from skwy._utils.typing import Array


@dataclass(frozen=True)
class SaddlepointT(StudentT):
    """Student's t, after a piecewise linear map of each hypothesis's statistic."""

    #: Hypotheses × knots, both increasing: values of t, and what they are mapped to.
    knots: Array
    mapped: Array

    def score(self, statistic: Array) -> Array:
        return super().score(interpolate(statistic, self.knots, self.mapped))

    def is_shared(self, df: Array) -> bool:
        return False


def without_saddlepoints(observed: Observed) -> Observed:
    """The plain t tests, for draws that are not permutations."""
    whole = observed.distribution
    parts = whole.parts if isinstance(whole, Mixed) else [(np.arange(len(observed)), whole)]
    if not any(isinstance(part, SaddlepointT) for _, part in parts):
        return observed
    plain = [StudentT(part.side) if isinstance(part, SaddlepointT) else part for _, part in parts]
    order = np.argsort(np.concatenate([members for members, _ in parts]))
    return replace(observed, distribution=concatenate(plain).subset(order))


def interpolate(x: Array, knots: Array, values: Array) -> Array:
    """`numpy.interp` with a table for each position on the last axis of `x`.

    The first and last segments go on for ever.
    """
    tables = np.arange(len(knots))
    left = np.zeros(np.broadcast_shapes(x.shape, tables.shape), dtype=np.intp)
    for knot in knots.T[1:-1]:
        left += x >= knot
    x0, x1 = knots[tables, left], knots[tables, left + 1]
    y0, y1 = values[tables, left], values[tables, left + 1]
    return y0 + (x - x0) * ((y1 - y0) / (x1 - x0))
