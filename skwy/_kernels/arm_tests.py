"""Tests of arms from their moments: Welch's, the delta method for ratios, CUPED, and lifts.

Arrays begin with draws × metrics. The moments are those of `arm_sums`.
"""

from typing import NamedTuple

import numpy as np

from skwy._kernels.arm_sums import DENOMINATOR, NUMERATOR, PRESENT, ROWS
from skwy._kernels.sums import CANCELLATION_TOL
from skwy._procedures.statistics import Estimates
from skwy._utils.arrays import dot, solve
from skwy._utils.typing import Array

#: A variance below this share of the terms that cancel in it is rounding.
_ROUNDING = 1e-14


class Arm:
    """One arm's moments. Its *means* are R = Σy / Σd, for the metric and then each covariate."""

    def __init__(self, moments: Array, shift: Array) -> None:
        self.moments, self.shift = moments, shift
        self.n_units, self.n_rows = moments[..., PRESENT, PRESENT], moments[..., PRESENT, ROWS]
        self.total = moments[..., PRESENT, DENOMINATOR, None]  # Σd
        self.excess = moments[..., PRESENT, NUMERATOR:] / self.total  # the means less the shift
        self.correction = np.where(self.n_units > 1, self.n_units / (self.n_units - 1), np.nan)

    @property
    def means(self) -> Array:
        return self.shift + self.excess

    def minus(self, other: "Arm") -> Array:
        """The difference in means, with all its digits."""
        return (self.shift - other.shift) + (self.excess - other.excess)

    def loadings(self, gradient: Array) -> Array:
        """The delta method: a unit's influence on R is (y - R d) / Σd.

        This gives the weights on its d and y that make its influence on ``gradient · means``,
        times √(n / (n - 1)). Their first axis is the variables, from the denominator on.
        """
        weights = gradient * (np.sqrt(self.correction)[..., None] / self.total)
        return np.stack([-dot(weights, self.excess), *np.moveaxis(weights, -1, 0)])

    def variance(self, loadings: Array) -> tuple[Array, Array]:
        """The sum of the units' squared influence, and the size of the terms that cancel in it."""
        squares = np.einsum("...ii->i...", self.moments)[DENOMINATOR:]
        return _bilinear(loadings, self.moments, loadings), (loadings**2 * squares).sum(axis=0)

    def scatter(self, offset: Array) -> Array:
        """Σ (y - c d)(y - c d)', where c is the means plus `offset`."""
        moments, c = self.moments, self.excess + offset
        dy, dd = moments[..., DENOMINATOR, NUMERATOR:], moments[..., DENOMINATOR, DENOMINATOR, None]
        half = c[..., None] * (dy - dd * c / 2)[..., None, :]
        return moments[..., NUMERATOR:, NUMERATOR:] - half - half.mT


class ArmsTest(NamedTuple):
    estimates: Estimates
    has_cancelled: Array  # where the variance has lost too many digits
    loadings: list[Array]  # for each arm


def difference(treated: Arm, control: Arm, shared: Array | None, *, relative: bool) -> ArmsTest:
    """Welch's test of two arms. `shared` holds the moments of clusters that lie in both."""
    gap, share = treated.minus(control), treated.total / (treated.total + control.total)
    weights = cuped_weights(treated, control, gap, share)
    value, gradients = dot(weights, gap), [weights, -weights]
    size = dot(np.abs(weights), np.abs(treated.excess) + np.abs(control.excess))
    if relative:
        # The lift is value / baseline: the control's metric at the covariates' pooled means.
        on_covariates = weights * (np.arange(gap.shape[-1]) > 0)
        baseline = control.means[..., 0] - dot(on_covariates, share * gap)
        value, size = np.where(baseline == 0, np.nan, value / baseline), size / np.abs(baseline)
        of_baseline = [-share * on_covariates, weights - (1 - share) * on_covariates]
        pairs = zip(gradients, of_baseline, strict=True)
        gradients = [(a - value[..., None] * b) / baseline[..., None] for a, b in pairs]

    loadings = [treated.loadings(gradients[0]), control.loadings(gradients[1])]
    (v1, terms1), (v0, terms0) = treated.variance(loadings[0]), control.variance(loadings[1])
    variance, terms, n_units = v1 + v0, terms1 + terms0, treated.n_units + control.n_units
    # Welch and Satterthwaite's degrees of freedom.
    df = variance**2 / (v1**2 / (treated.n_units - 1) + v0**2 / (control.n_units - 1))
    if shared is not None:
        variance = variance + 2 * _bilinear(loadings[0], shared, loadings[1])
        df = np.minimum(df, n_units - shared[..., PRESENT, PRESENT] - 1)

    is_exact = variance <= _ROUNDING * terms
    value = np.where(is_exact & (np.abs(value) <= 1e-12 * size), 0.0, value)
    stderr = np.sqrt(np.where(is_exact, 0.0, variance))
    value = np.where(np.isfinite(value + stderr), value, np.nan)
    df = np.where(is_exact, n_units - 2, df)
    estimates = Estimates.of(value, stderr, df, treated.n_rows + control.n_rows)
    return ArmsTest(estimates, variance < CANCELLATION_TOL * terms, loadings)


def cuped_weights(treated: Arm, control: Arm, gap: Array, share: Array) -> Array:
    """CUPED (Deng, Xu, Kohavi and Walker 2013) compares y - θ'x in place of y. This gives (1, -θ).

    θ = Var(x)⁻¹ Cov(x, y), over both arms as one sample. `gap` is their difference in means, and
    `share` the treated arm's part of the denominator.
    """
    one = np.ones((*gap.shape[:-1], 1))
    if gap.shape[-1] == 1:
        return one
    scatter = treated.scatter((share - 1) * gap) + control.scatter(share * gap)
    squares = np.einsum("...ii->...i", treated.moments + control.moments)[..., NUMERATOR + 1 :]
    varies = np.einsum("...ii->...i", scatter)[..., 1:] > 100 * _ROUNDING * squares
    var_x = scatter[..., 1:, 1:] * varies[..., None] * varies[..., None, :]
    return np.concatenate([one, -solve(var_x, scatter[..., 0, 1:])], axis=-1)


def welch_anova(arms: list[Arm]) -> ArmsTest:
    """Welch's (1951) test that k arms have one mean. With w = 1 / Var(mean) and h = w / Σw,

    F = Σ w (mean - Σ h mean)² / (k - 1) / (1 + 2 (k - 2) Λ), on k - 1 and 1 / (3Λ) degrees of
    freedom, where Λ = Σ (1 - h)² / (n - 1) / (k² - 1).
    """
    k = len(arms)
    variance, terms = np.stack([arm.variance(arm.loadings(np.ones(1))) for arm in arms], axis=1)
    means = np.stack([arm.minus(arms[0])[..., 0] for arm in arms])
    n = np.stack([arm.n_units for arm in arms])
    w = 1 / np.where(variance > _ROUNDING * terms, variance, np.nan)
    h = w / w.sum(axis=0)
    between = (w * (means - (h * means).sum(axis=0)) ** 2).sum(axis=0) / (k - 1)
    lam = ((1 - h) ** 2 / (n - 1)).sum(axis=0) / (k**2 - 1)
    n_obs = sum(arm.n_rows for arm in arms)
    estimates = Estimates.of(between / (1 + 2 * (k - 2) * lam), 1.0, 1 / (3 * lam), n_obs)
    return ArmsTest(estimates, (variance < CANCELLATION_TOL * terms).any(axis=0), [])


def _bilinear(left: Array, matrix: Array, right: Array) -> Array:
    return np.einsum("i...,...ij,j...->...", left, matrix[..., DENOMINATOR:, DENOMINATOR:], right)
