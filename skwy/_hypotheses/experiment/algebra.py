"""From cells' moments to estimates, by the delta method. Arrays begin with draws × metrics."""

from typing import NamedTuple

import numpy as np

from skwy._hypotheses.experiment.cells import DENOMINATOR, NUMERATOR, PRESENT, ROWS
from skwy._hypotheses.results import Batch
from skwy._utils.arrays import dot, solve
from skwy._utils.typing import Array

#: A variance below this share of its terms is rounding.
_ROUNDING = 1e-14
#: Below this share, it has lost too many digits.
_DELICATE = 1e-6


class Arm:
    """One cell's moments. Its *levels* are the ratios of the numerator and the covariates."""

    def __init__(self, moments: Array, shift: Array) -> None:
        self.moments, self.shift = moments, shift
        self.n_units, self.n_rows = moments[..., PRESENT, PRESENT], moments[..., PRESENT, ROWS]
        self.total = moments[..., PRESENT, DENOMINATOR, None]
        self.excess = moments[..., PRESENT, NUMERATOR:] / self.total  # the levels less the shift
        self.correction = np.where(self.n_units > 1, self.n_units / (self.n_units - 1), np.nan)

    def above(self, other: "Arm") -> Array:
        return (self.shift - other.shift) + (self.excess - other.excess)

    def loadings(self, slopes: Array) -> Array:
        """Weights on a unit's variables that give its influence on ``slopes · levels``.

        Their first axis is the variables, from the denominator on.
        """
        slopes = slopes * (np.sqrt(self.correction)[..., None] / self.total)
        return np.stack([-dot(slopes, self.excess), *np.moveaxis(slopes, -1, 0)])

    def variance(self, loadings: Array) -> tuple[Array, Array]:
        """The variance, and the size of the terms that cancel in it."""
        squares = np.einsum("...ii->i...", self.moments)[DENOMINATOR:]
        return _bilinear(loadings, self.moments, loadings), (loadings**2 * squares).sum(axis=0)

    def scatter(self, offset: Array) -> Array:
        """The variables' sums of products about the levels plus `offset`."""
        moments, centre = self.moments, self.excess + offset
        sums = moments[..., DENOMINATOR, NUMERATOR:]
        half = (
            centre[..., None]
            * (sums - moments[..., DENOMINATOR, DENOMINATOR, None] * centre / 2)[..., None, :]
        )
        return moments[..., NUMERATOR:, NUMERATOR:] - half - half.mT


class Outcome(NamedTuple):
    batch: Batch
    delicate: Array
    loadings: list[Array]  # for each arm


def difference(arms: list[Arm], shared: Array | None, *, relative: bool) -> Outcome:
    """Welch's test of two arms. `shared` holds the moments of clusters that lie in both."""
    treated, control = arms
    gap, share = treated.above(control), treated.total / (treated.total + control.total)
    weights = _cuped_weights(treated, control, gap, share)
    value, slopes = dot(weights, gap), [weights, -weights]
    size = dot(np.abs(weights), np.abs(treated.excess) + np.abs(control.excess))
    if relative:
        # The baseline is the control's metric at the covariates' pooled means.
        on_covariates = weights * (np.arange(gap.shape[-1]) > 0)
        baseline = (control.shift + control.excess)[..., 0] - dot(on_covariates, share * gap)
        value, size = np.where(baseline == 0, np.nan, value / baseline), size / np.abs(baseline)
        baseline_slopes = [-share * on_covariates, weights - (1 - share) * on_covariates]
        pairs = zip(slopes, baseline_slopes, strict=True)
        slopes = [(own - value[..., None] * other) / baseline[..., None] for own, other in pairs]
    loadings = [arm.loadings(own) for arm, own in zip(arms, slopes, strict=True)]
    (first, gross), (second, more) = treated.variance(loadings[0]), control.variance(loadings[1])
    variance, gross, n_units = first + second, gross + more, treated.n_units + control.n_units
    df = variance**2 / (first**2 / (treated.n_units - 1) + second**2 / (control.n_units - 1))
    if shared is not None:
        variance = variance + 2 * _bilinear(loadings[0], shared, loadings[1])
        df = np.minimum(df, n_units - shared[..., PRESENT, PRESENT] - 1)
    exact = variance <= _ROUNDING * gross
    value = np.where(exact & (np.abs(value) <= 1e-12 * size), 0.0, value)
    stderr = np.sqrt(np.where(exact, 0.0, variance))
    value = np.where(np.isfinite(value + stderr), value, np.nan)
    batch = Batch.of(
        value, stderr, np.where(exact, n_units - 2, df), treated.n_rows + control.n_rows
    )
    return Outcome(batch, variance < _DELICATE * gross, loadings)


def welch_anova(arms: list[Arm]) -> Outcome:
    """Welch's (1951) F test that several arms have one mean."""
    k = len(arms)
    variance, gross = np.stack([arm.variance(arm.loadings(np.ones(1))) for arm in arms], axis=1)
    means = np.stack([arm.above(arms[0])[..., 0] for arm in arms])
    weights = 1 / np.where(variance > _ROUNDING * gross, variance, np.nan)
    shares = weights / weights.sum(axis=0)
    between = (weights * (means - (shares * means).sum(axis=0)) ** 2).sum(axis=0) / (k - 1)
    doubt = ((1 - shares) ** 2 / np.stack([arm.n_units - 1 for arm in arms])).sum(axis=0) / (
        k**2 - 1
    )
    n_obs = sum(arm.n_rows for arm in arms)
    batch = Batch.of(between / (1 + 2 * (k - 2) * doubt), 1.0, 1 / (3 * doubt), n_obs)
    return Outcome(batch, (variance < _DELICATE * gross).any(axis=0), [])


def _cuped_weights(treated: Arm, control: Arm, gap: Array, share: Array) -> Array:
    """1 for the metric, and minus its slopes on the covariates, fitted on both arms together."""
    one = np.ones((*gap.shape[:-1], 1))
    if gap.shape[-1] == 1:
        return one
    scatter = treated.scatter((share - 1) * gap) + control.scatter(share * gap)
    gross = np.einsum("...ii->...i", treated.moments + control.moments)[..., NUMERATOR + 1 :]
    varies = np.einsum("...ii->...i", scatter)[..., 1:] > 100 * _ROUNDING * gross
    slopes = solve(
        scatter[..., 1:, 1:] * varies[..., None] * varies[..., None, :], scatter[..., 0, 1:]
    )
    return np.concatenate([one, -slopes], axis=-1)


def _bilinear(left: Array, matrix: Array, right: Array) -> Array:
    return np.einsum("i...,...ij,j...->...", left, matrix[..., DENOMINATOR:, DENOMINATOR:], right)
