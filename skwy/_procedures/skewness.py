"""Corrections of Welch's t for skewed arms of unequal size.

In a small arm of a right-skewed metric, a sample that misses the tail has both a low mean and a low
standard error. So t has a long left tail, and falls are found far too often.

Arms are given as pairs, the treated one first: their sizes n, and their second and third central
moments m2 and m3.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from skwy._procedures.distributions import StudentT, normal_equivalent
from skwy._utils.arrays import reciprocal
from skwy._utils.typing import Array


def hall(t: Array, gamma: Any) -> Array:
    """H(t) = t + γt²/3 + γ²t³/27 + γ/6, which removes the skewness γ from t (Hall 1992)."""
    return t * (1 + gamma * t / 3 + (gamma * t) ** 2 / 27) + gamma / 6


@dataclass(frozen=True)
class SkewedT(StudentT):
    """For a bootstrap of t, whose long tail would set the critical value for both sides.

    The data and the draws go through one fixed, increasing map that makes the tails alike, so the
    test stays valid whatever `skewness` is. On the short side it is H(t) - γ/6. On the long side H
    flattens out and would hide real falls, so there it is a logarithm, which rises for ever.
    """

    skewness: Array

    def score(self, statistic: Array) -> Array:
        return super().score(self.balanced(statistic))

    def balanced(self, t: Array) -> Array:
        gamma = self.skewness
        with np.errstate(all="ignore"):
            long_side = -2 / gamma * np.log1p(-gamma * t / 2)
            short_side = np.where(np.isinf(t), t, hall(t, gamma) - gamma / 6)
            return np.where(gamma * t < 0, long_side, short_side)


def pooled(d: Array, n: Array, m2: Sequence[Array], m3: Sequence[Array]) -> tuple[Array, Array]:
    """The standard deviation and the skewness γp of a difference d, if the arms are one sample.

    With s² and k the central moments of that sample, and h = 1/n₁ + 1/n₀, they are s√h and
    (k / s³) (1/n₁² - 1/n₀²) / h^1.5.
    """
    w1, w0 = n / n.sum(axis=0)
    s2 = w1 * m2[0] + w0 * m2[1] + w1 * w0 * d**2
    k = w1 * m3[0] + w0 * m3[1] + w1 * w0 * (3 * d * (m2[0] - m2[1]) + (w0 - w1) * d**3)
    deviation = np.sqrt(s2 * (1 / n[0] + 1 / n[1]))
    return deviation, k * (1 / n[0] ** 2 - 1 / n[1] ** 2) * reciprocal(deviation**3)


def normal_score(
    t: Array, df: Array, d: Array, n: Array, m2: Sequence[Array], m3: Sequence[Array]
) -> Array:
    """A z that is near normal under the null, from Welch's t of the difference d.

    On the short side of t it is Z(H(t; γp)), where Z keeps the p-value. On the long side, the small
    arm's own moments cannot be trusted. So z is the nearer to 0 of two scores: Z(H(t)) with a
    skewness halfway to the arms' own, and Wilson and Hilferty's cube root of the pooled statistic.
    """
    deviation, gamma = pooled(d, n, m2, m3)
    unpooled = (m3[0] / n[0] ** 2 - m3[1] / n[1] ** 2) * np.abs(t / d) ** 3
    halfway = normal_equivalent(hall(t, (gamma + unpooled) / 2), df)
    cube_root = 6 / gamma * (np.cbrt(1 + gamma * d / (2 * deviation)) - 1) + gamma / 6
    nearer = np.sign(t) * np.maximum(np.minimum(np.sign(t) * halfway, np.sign(t) * cube_root), 0)
    return np.where(gamma * t >= -1e-9, normal_equivalent(hall(t, gamma), df), nearer)
