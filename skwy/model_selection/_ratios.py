"""Metrics that are ratios of sums over the rows, so that a block of draws is a matrix product."""

import numpy as np

from skwy._utils.arrays import reciprocal
from skwy._utils.typing import Array, Data

#: A sum of squares about a draw's mean is rounding error below this share of the plain sum.
_ROUNDING = 1e-12


class MeanOfRatios:
    """The mean over the columns k of Rₖ = Σᵢ aᵢₖ / Σᵢ bᵢₖ.

    The numerators a and denominators b are rows × columns, dense or sparse. A mean has b = 1;
    recall has a = [true positive] and b = [positive]; a macro average has a column for each class.
    A ratio 0/0 counts as 0, as in scikit-learn, or with `skips_empty` is left out of the mean.
    """

    def __init__(self, numerators: Data, denominators: Data, *, skips_empty: bool = False) -> None:
        self.numerators = numerators.astype(float)
        self.denominators = denominators.astype(float)
        self.skips_empty = skips_empty

    def values(self, counts: Array) -> Array:
        weights = counts.astype(float)
        totals = weights @ self.denominators
        ratios = (weights @ self.numerators) / np.where(totals > 0, totals, np.inf)
        return ratios.sum(axis=1) / self._n_averaged(totals)

    def influence(self) -> Array:
        """By the delta method, (aᵢₖ − Rₖbᵢₖ)/Σbₖ, averaged over the columns.

        Each is scaled by √(m/(m − 1)), for the m rows that enter its denominator. So a mean gets
        its usual standard error.
        """
        totals, m = self.denominators.sum(axis=0), (self.denominators != 0).sum(axis=0)
        inverse = reciprocal(totals)
        ratios = self.numerators.sum(axis=0) * inverse
        scale = inverse * np.sqrt(m / np.maximum(m - 1, 1)) / self._n_averaged(totals)
        return self.numerators @ scale - self.denominators @ (ratios * scale)

    def weights(self) -> Array:
        totals = self.denominators.sum(axis=0)
        return self.denominators @ reciprocal(totals) / self._n_averaged(totals)

    def _n_averaged(self, totals: Array) -> Array | int:
        return (totals > 0).sum(axis=-1) if self.skips_empty else totals.shape[-1]


class RSquared:
    """1 − Σe² / Σ(y − ȳ)², for the residuals e.

    As in scikit-learn, it is 1 where y is constant and predicted exactly, and else 0 there.
    """

    def __init__(self, truth: Array, predicted: Array) -> None:
        self.centred = truth - truth.mean()
        self.squared_residuals = (truth - predicted) ** 2

    def values(self, counts: Array) -> Array:
        y = self.centred
        terms = np.column_stack([np.ones(len(y)), y, y**2, self.squared_residuals])
        n, total, squares, unexplained = (counts.astype(float) @ terms).T
        spread = squares - total**2 / n
        varies = spread > _ROUNDING * squares
        return np.where(varies, 1 - unexplained / np.where(varies, spread, 1), unexplained == 0)

    def influence(self) -> Array:
        """That of the ratio, with its sign changed. To first order, estimating ȳ adds nothing."""
        return -MeanOfRatios(
            self.squared_residuals[:, None], self.centred[:, None] ** 2
        ).influence()

    def weights(self) -> Array:
        return np.full(len(self.centred), 1 / len(self.centred))
