"""Estimates, of the data and of draws, and how they become test statistics."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np

from skwy._procedures.distributions import (
    ReferenceDistribution,
    StudentT,
    concatenate,
    replace_where,
)
from skwy._procedures.pivots import Pivot
from skwy._utils.arrays import as_slice, reciprocal
from skwy._utils.typing import Array

#: A difference or a spread below this share of the values themselves is rounding.
_ROUNDING = 1e-13


class Estimates(NamedTuple):
    """Each field is draws × hypotheses. NaN in `value` marks a failure.

    An F statistic, or the -log p of a bare p-value, is a `value` with a `stderr` of 1.
    """

    value: Array
    stderr: Array
    df: Array
    n_obs: Array
    reported: Array | None = None  # the statistic that came with a bare p-value

    @classmethod
    def of(cls, value: Any, stderr: Any, df: Any, n_obs: Any) -> "Estimates":
        return cls(*np.broadcast_arrays(value, stderr, df, n_obs))

    @classmethod
    def gather(
        cls, parts: Iterable[tuple[Array, "Estimates"]], n_draws: int, size: int
    ) -> "Estimates":
        """Put each part at its index among `size` hypotheses."""
        parts = [(as_slice(index.ravel()), part) for index, part in parts]  # type: ignore[misc]
        if len(parts) == 1 and isinstance(parts[0][0], slice):
            return parts[0][1].map(lambda field: field.reshape(n_draws, size))
        gathered = np.full((4, n_draws, size), np.nan)
        for index, part in parts:
            for target, field in zip(gathered, part[:-1], strict=True):
                target[:, index] = field.reshape(len(field), -1)
        return cls(*gathered)

    @classmethod
    def concatenate(cls, parts: Sequence["Estimates"], axis: int) -> "Estimates":
        if len(parts) == 1:
            return parts[0]
        if any(part.reported is not None for part in parts):
            blank = [p._replace(reported=np.full(p.value.shape, np.nan)) for p in parts]
            parts = [b if p.reported is None else p for p, b in zip(parts, blank, strict=True)]
        fields = zip(*parts, strict=True)
        return cls(*(np.concatenate(field, axis) for field in fields if field[0] is not None))

    def map(self, function: Callable[[Array], Array]) -> "Estimates":
        return Estimates(*(function(field) for field in self if field is not None))

    def studentize(self, centre: Array, has_stderr: Array, *, allow_zero_stderr: bool) -> Array:
        """t = (value - centre) / stderr, with NaN for a failure. A missing stderr counts as 1.

        With `allow_zero_stderr`, a real difference whose standard error is 0 has an infinite t.
        """
        stderr = self.stderr if has_stderr.all() else np.where(has_stderr, self.stderr, 1.0)
        with np.errstate(all="ignore"):
            t = (self.value - centre) / stderr
        doubtful = ~(np.isfinite(t) & (stderr > 0) & (stderr < np.inf) & (self.df > 0))
        if doubtful.any():
            differs = np.abs(self.value - centre) > _ROUNDING * np.abs(centre)
            is_infinite = (stderr == 0) & differs & np.isfinite(self.value) & (self.df > 0)
            t[doubtful & ~(is_infinite & allow_zero_stderr)] = np.nan
        return t

    def as_reported(self, statistic: Array) -> Array:
        """The statistics as the user knows them: for a bare p-value, not its -log p."""
        if self.reported is None:
            return statistic
        return np.where(np.isnan(self.reported) | np.isnan(statistic), statistic, self.reported)


@dataclass(frozen=True)
class Observed:
    """The tests of some hypotheses on the data. Each array has an entry for each hypothesis."""

    estimates: Estimates  # the data are a single draw
    distribution: ReferenceDistribution
    null: Array  # NaN where the draws are to give it
    has_stderr: Array
    bare_pvalue: Array  # as it was given, to the last digit; NaN for any other test
    pivot: Pivot | None = None  # for comparisons of arms
    #: How the pivot's t has been corrected: see `_engine/corrections.py`.
    skew_correction: Literal["normal score", "balanced tails"] | None = None

    @classmethod
    def of(
        cls,
        estimates: Estimates,
        distribution: ReferenceDistribution,
        null: Array,
        has_stderr: bool = True,
    ) -> "Observed":
        size = len(null)
        return cls(estimates, distribution, null, np.full(size, has_stderr), np.full(size, np.nan))

    @classmethod
    def concatenate(cls, parts: Sequence["Observed"]) -> "Observed":
        if len(parts) == 1:
            return parts[0]
        return cls(
            Estimates.concatenate([part.estimates for part in parts], axis=1),
            concatenate([part.distribution for part in parts]),
            np.concatenate([part.null for part in parts]),
            np.concatenate([part.has_stderr for part in parts]),
            np.concatenate([part.bare_pvalue for part in parts]),
            Pivot.concatenate([part.pivot for part in parts], [len(part) for part in parts]),
        )

    def subset(self, index: Array) -> "Observed":
        return Observed(
            self.estimates.map(lambda field: field[:, index]),
            self.distribution.subset(index),
            self.null[index],
            self.has_stderr[index],
            self.bare_pvalue[index],
            self.pivot and self.pivot.subset(index),
        )

    def __len__(self) -> int:
        return len(self.null)

    @property
    def value(self) -> Array:
        return self.estimates.value[0]

    @property
    def df(self) -> Array:
        return self.estimates.df[0]

    @property
    def are_bare_pvalues(self) -> bool:
        return self.estimates.reported is not None

    @property
    def estimable(self) -> Array:
        return ~np.isnan(self._provisional_statistic)

    @property
    def needs_draws(self) -> Array:
        """Where there is no test until the draws give a standard error or a null."""
        return ~self.has_stderr | np.isnan(self.null)

    @property
    def statistic(self) -> Array:
        return np.where(self.needs_draws, np.nan, self._provisional_statistic)

    @property
    def score(self) -> Array:
        return self.distribution.score(self.statistic)

    @cached_property
    def neg_log_p(self) -> Array:
        return -self.distribution.logsf(self.score, self.df)

    @property
    def pvalue(self) -> Array:
        return np.where(np.isnan(self.bare_pvalue), np.exp(-self.neg_log_p), self.bare_pvalue)

    @property
    def estimate(self) -> Array:
        value = (
            self.value if self.pivot is None else self._of_lifts(self.pivot.estimate, self.value)
        )
        return np.where(self.distribution.has_estimate & self.estimable, value, np.nan)

    @property
    def stderr(self) -> Array:
        stderr = self.estimates.stderr[0]
        if self.pivot is not None:
            stderr = self._of_lifts(self.pivot.stderr * self.stderr_ratio, stderr)
        return np.where(np.isnan(self.estimate), np.nan, stderr)

    @property
    def reported_null(self) -> Array:
        return self.null if self.pivot is None else self._of_lifts(self.pivot.null, self.null)

    @property
    def stderr_ratio(self) -> Array:
        """A pivot's standard error over the model's: 1, unless the draws' spread stands in."""
        assert self.pivot is not None
        model = self.pivot.contrast_stderr
        return np.where(model > 0, self.estimates.stderr[0] * reciprocal(model), 1.0)

    @property
    def has_lifts(self) -> bool:
        return self.pivot is not None and bool((self.pivot.is_lift == 1).any())

    def as_contrasts(self, *, in_a_draw: bool = False) -> "Observed":
        """With each lift replaced by Fieller's contrast, which is what is tested.

        In a draw, the contrast stands even where the control's mean is 0.
        """
        if self.pivot is None or not self.has_lifts:
            return self
        pivot, given = self.pivot, self.estimates
        contrast = np.where(np.isnan(pivot.estimate) & (not in_a_draw), np.nan, pivot.contrast)
        estimates = given._replace(
            value=self._of_lifts(contrast, given.value),
            stderr=self._of_lifts(pivot.contrast_stderr, given.stderr),
            df=self._of_lifts(pivot.df, given.df),
        )
        # Over a negative control, a larger lift is a smaller contrast.
        side = np.where(pivot.baseline < 0, -1, 1) * self.distribution.side
        distribution = replace_where(self.distribution, pivot.is_lift == 1, StudentT(side))
        null = self._of_lifts(np.zeros(len(self)), self.null)
        return replace(self, estimates=estimates, distribution=distribution, null=null)

    def _of_lifts(self, of_lifts: Array, of_others: Array) -> Array:
        assert self.pivot is not None
        return np.where(self.pivot.is_lift == 1, of_lifts, of_others)

    def with_standby_stderrs(self) -> "Observed":
        """A hypothesis that leaves its standard error to the draws may have one standing by."""
        return replace(self, has_stderr=self.has_stderr | ~np.isnan(self.estimates.stderr[0]))

    def without_stderrs(self) -> "Observed":
        """The same estimates, for which the spread of the draws is to be the standard error."""
        value = np.where(self.estimable, self.estimates.value, np.nan)
        has_stderr = self.has_stderr & ~self.distribution.has_estimate
        return replace(self, estimates=self.estimates._replace(value=value), has_stderr=has_stderr)

    @cached_property
    def _provisional_statistic(self) -> Array:
        null = np.nan_to_num(self.null)
        return self.estimates.studentize(null, self.has_stderr, allow_zero_stderr=True)[0]


def mean_and_spread(draws: Array) -> tuple[Array, Array]:
    """The mean and standard deviation of each column, which is 0 if only rounding varies."""
    shifted = draws - draws[0]
    mean = draws[0] + shifted.mean(axis=0)
    if len(draws) < 2:
        return mean, np.full(len(mean), np.nan)
    spread = shifted.std(axis=0, ddof=1)
    return mean, np.where(spread > _ROUNDING / 10 * np.abs(mean), spread, 0.0)
