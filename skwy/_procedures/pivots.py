"""The test of two arms as a function of its null, and the intervals that come from inverting it.

With D the difference in means and M the control's mean, a difference θ is tested by D - θ, and a
lift θ by the linear contrast D - θM = m₁ - (1 + θ) m₀ (Fieller 1954). Unlike the lift itself, that
is near normal however uncertain M is. An interval is the nulls that the test does not reject.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields

import numpy as np

from skwy._procedures import skewness
from skwy._utils.arrays import reciprocal
from skwy._utils.typing import Array

#: A search for an end of an interval tries this many nulls, and then halves the last gap so often.
_GRID, _HALVINGS = 48, 50


@dataclass(frozen=True, kw_only=True)
class Pivot:
    """Each field has an entry for each hypothesis, which is NaN where it compares no arms."""

    # What the user is shown: the difference or the lift, by the delta method.
    estimate: Array
    stderr: Array
    null: Array
    # The contrast at the null, with Welch's standard error and degrees of freedom.
    contrast: Array
    contrast_stderr: Array
    df: Array
    # What moves with the null: M, Cov(D, M) and Var(M) for a lift, and 1, 0 and 0 for a difference.
    baseline: Array
    covariance: Array
    baseline_variance: Array
    is_lift: Array  # 1 or 0
    #: Each arm's units, and the second and third central moments of their linearised values.
    #: These three are 2 × hypotheses, the treated arm first.
    n: Array
    m2: Array
    m3: Array

    @classmethod
    def concatenate(cls, parts: Sequence["Pivot | None"], sizes: Sequence[int]) -> "Pivot | None":
        known = next(filter(None, parts), None)
        if known is None:
            return None

        def joined(name: str) -> Array:
            shape = vars(known)[name].shape[:-1]
            pairs = zip(parts, sizes, strict=True)
            arrays = [vars(p)[name] if p else np.full((*shape, size), np.nan) for p, size in pairs]
            return np.concatenate(arrays, axis=-1)

        return cls(**{field.name: joined(field.name) for field in fields(cls)})

    def subset(self, index: Array) -> "Pivot":
        return Pivot(**{name: values[..., index] for name, values in vars(self).items()})

    @property
    def applies(self) -> Array:
        return ~np.isnan(self.is_lift)

    @property
    def pooled_skewness(self) -> Array:
        """γp: the skewness of the contrast, if both arms come from one distribution."""
        with np.errstate(all="ignore"):
            return np.nan_to_num(skewness.pooled(self.contrast, *self._moments(self.null))[1])

    def t(self, null: Array) -> Array:
        """The contrast over its standard error. `null` is ... × hypotheses."""
        # Var(D - θM), as a polynomial about the hypothesis's own null.
        step, slope = null - self.null, self.covariance - self.null * self.baseline_variance
        variance = self.contrast_stderr**2 - 2 * step * slope + step**2 * self.baseline_variance
        return self._contrast(null) / np.sqrt(np.maximum(variance, 0))

    def z(self, null: Array) -> Array:
        """The normal score of `t`, corrected for skewness."""
        return skewness.normal_score(
            self.t(null), self.df, self._contrast(null), *self._moments(null)
        )

    def invert(self, statistic: Callable[[Array], Array], critical: Array, direction: int) -> Array:
        """The null nearest to the estimate, below (-1) or above it (1), that is just rejected.

        That is where ``statistic(null)``, which is `t` or `z`, is `critical` away from 0. The end
        is infinite if there is none, as for a lift whose control is not shown to differ from 0.
        """
        sign = -direction * np.sign(self.baseline)

        def null_at(angle: Array) -> Array:  # angles up to a right one cover the half-line
            return self.estimate + direction * self.stderr * np.tan(angle)

        def is_rejected(angle: Array) -> Array:
            return sign * statistic(null_at(angle)) > critical

        # The statistic need not be monotone. So that the interval agrees with the test, search
        # beyond the hypothesis's own null if that is accepted, and short of it if not.
        tested = np.arctan(
            np.maximum(direction * (self.null - self.estimate), 0) * reciprocal(self.stderr)
        )
        tested_is_rejected = (tested > 0) & is_rejected(tested)
        start = np.where(tested_is_rejected, 0.0, tested)
        stop = np.where(tested_is_rejected, tested, np.pi / 2 - 1e-9)
        grid = np.linspace(start, stop, _GRID + 1)
        rejected = is_rejected(grid[1:])
        first = rejected.argmax(axis=0)[None]
        inside, outside = (np.take_along_axis(grid, first + i, axis=0)[0] for i in (0, 1))
        for _ in range(_HALVINGS):
            middle = (inside + outside) / 2
            beyond = is_rejected(middle)
            inside, outside = np.where(beyond, inside, middle), np.where(beyond, middle, outside)
        end = np.where(rejected.any(axis=0), null_at(inside), direction * np.inf)
        return np.where(self.stderr == 0, self.estimate, end)

    def _contrast(self, null: Array) -> Array:
        return self.contrast - (null - self.null) * self.baseline

    def _moments(self, null: Array) -> tuple[Array, list[Array], list[Array]]:
        """Those of the two samples that the contrast compares: y₁, and (1 + θ) y₀ for a lift."""
        scale = 1 + self.is_lift * null
        return self.n, [self.m2[0], scale**2 * self.m2[1]], [self.m3[0], scale**3 * self.m3[1]]
