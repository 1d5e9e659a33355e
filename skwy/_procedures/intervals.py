"""Bootstrap confidence intervals. Each gives the lower and upper ends, as 2 × estimates."""

import numpy as np
from scipy.special import ndtr, ndtri

from skwy._utils.arrays import reciprocal
from skwy._utils.typing import Array


def percentile(draws: Array, alpha: float) -> Array:
    return np.quantile(draws, [alpha / 2, 1 - alpha / 2], axis=0)


def pivotal(estimate: Array, pivots: Array, scale: Array | float, alpha: float) -> Array:
    """The bootstrap-t interval; with plain deviations for pivots, the basic one."""
    return estimate - scale * percentile(pivots, alpha)[::-1]


def normal(estimate: Array, stderr: Array, alpha: float) -> Array:
    return estimate + stderr * ndtri([[alpha / 2], [1 - alpha / 2]])


def bca(estimate: Array, draws: Array, influence: Array, alpha: float) -> Array:
    """Efron's bias-corrected and accelerated interval; `influence` is units × estimates."""
    slack = 1e-9 * draws.std(axis=0)  # a draw that ties with the estimate counts half
    below = ((draws < estimate - slack).mean(axis=0) + (draws <= estimate + slack).mean(axis=0)) / 2
    bias = ndtri(np.clip(below, 0.5 / len(draws), 1 - 0.5 / len(draws)))
    acceleration = (influence**3).sum(axis=0) * reciprocal(6 * (influence**2).sum(axis=0) ** 1.5)
    shifted = bias + ndtri([[alpha / 2], [1 - alpha / 2]])
    levels = ndtr(bias + shifted / (1 - acceleration * shifted))
    ends = [np.quantile(column, level) for column, level in zip(draws.T, levels.T, strict=True)]
    return np.transpose(ends)
