"""Bootstrap confidence intervals. Each gives the lower and upper ends, as 2 × estimates."""

import numpy as np
from scipy.special import ndtr, ndtri

from skwy._utils.arrays import reciprocal
from skwy._utils.typing import Array


def percentile(draws: Array, alpha: float) -> Array:
    return np.quantile(draws, [alpha / 2, 1 - alpha / 2], axis=0)


def pivotal(estimate: Array, pivots: Array, scale: Array | float, alpha: float) -> Array:
    """The bootstrap-t interval; with plain deviations for pivots, the basic one."""
    huge = 1e150  # stands for an infinite pivot, which cannot be interpolated
    quantiles = percentile(np.clip(pivots, -huge, huge), alpha)[::-1]
    return estimate - scale * np.where(
        np.abs(quantiles) > huge**0.5, np.copysign(np.inf, quantiles), quantiles
    )


def normal(estimate: Array, stderr: Array, alpha: float) -> Array:
    return estimate + stderr * ndtri([[alpha / 2], [1 - alpha / 2]])


def bca(estimate: Array, draws: Array, influence: Array, alpha: float) -> Array:
    """The bias-corrected and accelerated interval (Efron 1987). `influence` is units × estimates.

    Its ends are the draws' quantiles at Φ(z₀ + (z₀ + z) / (1 - a (z₀ + z))), for z = ±z_(α/2).
    """
    # z₀ = Φ⁻¹(the share of draws below the estimate), in which a tie counts half.
    slack = 1e-9 * draws.std(axis=0)
    below = ((draws < estimate - slack).mean(axis=0) + (draws <= estimate + slack).mean(axis=0)) / 2
    z0 = ndtri(np.clip(below, 0.5 / len(draws), 1 - 0.5 / len(draws)))
    # a = Σ U³ / (6 (Σ U²)^1.5), from the units' influence U.
    a = (influence**3).sum(axis=0) * reciprocal(6 * (influence**2).sum(axis=0) ** 1.5)
    z = ndtri([[alpha / 2], [1 - alpha / 2]])
    levels = ndtr(z0 + (z0 + z) / (1 - a * (z0 + z)))
    ends = [np.quantile(column, level) for column, level in zip(draws.T, levels.T, strict=True)]
    return np.transpose(ends)
