"""How far an estimate's error is from normal, for the check of whether its p-value can be trusted.

Write the error as Σ a_i e_i over independent units, where the weights a depend on the design alone
and e are the residuals. Skew, rare events, few clusters, few treated units and high leverage are
then one fault: too few units carry the sum.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from skwy._kernels.contrasts import Contrast
from skwy._kernels.least_squares import LeastSquares
from skwy._utils.arrays import dot, reciprocal, typical
from skwy._utils.typing import Array

#: One normal sample in a hundred has a skewness of more standard errors than this.
_CHANCE_SIGMAS = 2.5
#: In a small sample it is enough that 65% lie on one side, as 69% of lognormal values do.
_CLEAR_EXCESS = 0.3
#: Among fewer values, skew cannot be told from one unit that varies more than the rest.
_FEWEST_UNITS = 10


class ErrorShape(NamedTuple):
    """Each field has an entry for each hypothesis, which is NaN where nothing is known."""

    #: ν = (Σa²)² / Σa⁴, the number of equal units that would estimate the variance as well.
    df: Array
    #: γ = skewness(e) Σa³ / (Σa²)^1.5, the skewness of the estimate.
    skewness: Array
    #: For an outcome that mostly has one value: how many of those ν units have another.
    n_events: Array

    @classmethod
    def of(
        cls, a2: Any, a3: Any, a4: Any, skewness: Any, event_share: Any, *, is_robust: bool = True
    ) -> "ErrorShape":
        """From Σa², Σa³ and Σa⁴, the residuals' skewness, and the share of values off the mode.

        A classical standard error pools all the units, so it is steady. Nor does it move with the
        estimate, which leaves t skewed half as much as a robust one is, and the other way.
        """
        units, gamma = effective_units(a2, a4), skewness * a3 * reciprocal(a2**1.5)
        n_events = np.where(event_share < 0.5, units * event_share, np.inf)
        if not is_robust:
            units, gamma = np.array(np.inf), -gamma / 2
        return cls(*np.broadcast_arrays(units, gamma, n_events))

    @classmethod
    def gather(cls, parts: Sequence[tuple[Any, "ErrorShape | None"]], size: int) -> "ErrorShape":
        """Put each part at its index among `size` hypotheses."""
        fields = np.full((len(cls._fields), size), np.nan)
        for index, part in parts:
            if part is not None:
                fields[:, index] = part
        return cls(*fields)


def effective_units(a2: Any, a4: Any) -> Array:
    """ν = (Σa²)² / Σa⁴. It is m where m of the weights are equal and the rest are 0."""
    return a2**2 * reciprocal(a4)


def power_sums(a: Array) -> tuple[Array, Array, Array]:
    """Σa², Σa³ and Σa⁴ along the last axis."""
    squares = a * a
    return squares.sum(axis=-1), dot(squares, a), dot(squares, squares)


def skewness(residuals: Array, n: Any = None) -> Array:
    """m₃ / m₂^1.5 of `n` residuals with mean 0, along the last axis, or 0 if it may be chance.

    One outlier makes a symmetric sample with heavy tails look skewed. Real skew also puts most
    values on the other side of the mean, so the signs must agree.
    """
    squares, n = residuals * residuals, residuals.shape[-1] if n is None else n
    sample = np.sqrt(n) * dot(squares, residuals) * reciprocal(squares.sum(axis=-1) ** 1.5)
    excess = -np.sign(sample) * np.sign(residuals).sum(axis=-1)  # its standard deviation is √n
    signs_agree = excess >= np.minimum(_CHANCE_SIGMAS * np.sqrt(n), _CLEAR_EXCESS * n)
    return np.where(signs_agree, beyond_chance(sample, n), 0.0)


def beyond_chance(skewness: Array, n: Any) -> Array:
    """The skewness, or 0 where n normal values would often show as much."""
    stderr = np.sqrt(6 * np.maximum(n - 2, 0) / ((n + 1) * (n + 3)))
    return np.where(
        (np.abs(skewness) > _CHANCE_SIGMAS * stderr) & (n >= _FEWEST_UNITS), skewness, 0.0
    )


def regression_shape(solver: LeastSquares, contrast: Contrast) -> ErrorShape:
    """Here a = ∇g' A. A cluster is one unit, whose weight has the length of its rows' weights."""
    design, e, n = solver.design, solver.residuals, None
    slopes = contrast(solver.coef)[1]
    a = sum(np.outer(slope, solver.pinv[0, term]) for term, slope in slopes.items())
    assert isinstance(a, np.ndarray)
    is_event = design.outcomes[0] != typical(design.outcomes[0])
    if design.clusters is not None:
        total, scores = design.clusters.sum, design.clusters.sum(a * e)
        length = np.sqrt(total(a * a))
        length *= length > 1e-8 * length.max(axis=-1, keepdims=True, initial=0)
        sign = np.where(total(a * a * a) < 0, -1, 1)
        a, e, n = sign * length, sign * scores * reciprocal(length), (length > 0).sum(axis=-1)
        is_event = total(is_event.astype(np.int32)) > 0
    share = is_event.sum(axis=-1) / max(is_event.shape[-1], 1)
    shape = ErrorShape.of(
        *power_sums(a), skewness(e, n), share, is_robust=design.cov != "classical"
    )
    if design.cov == "hac":  # Bartlett's weights estimate a variance like 1.5 n / (lags + 1) units
        return shape._replace(df=shape.df * min(1.5 / (design.lags + 1), 1.0))
    return shape
