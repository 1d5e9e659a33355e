"""What is kept of a block of draws. The results of blocks add up, so memory need not grow."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

import numpy as np

from skwy._procedures.shortcuts import BlockCounts, Ranking
from skwy._procedures.statistics import Estimates, Observed
from skwy._procedures.stepdown import allow_ties, count_exceedances
from skwy._resampling.base import Draws
from skwy._utils.typing import Array

#: A null p-value is *far* out if it is this many times below Bonferroni's level.
FAR = 10


class Reducer(ABC):
    """From a block's estimates to a result that `+=` adds to a total."""

    @abstractmethod
    def __call__(self, estimates: Estimates) -> Any: ...

    @abstractmethod
    def zero(self) -> Any:
        """The total of no draws."""

    def ranking(self) -> Ranking | None:
        """What a shortcut needs to count a block in the reducer's place. None forbids that."""
        return None

    def from_shortcut(self, block: BlockCounts) -> Any:
        raise NotImplementedError


class KeepAll(Reducer):
    def __call__(self, estimates: Estimates) -> list[Estimates]:
        return [estimates]

    def zero(self) -> list[Estimates]:
        return []


@dataclass
class NullCounts:
    """Whole numbers, so that the total does not depend on how the draws were split."""

    #: For each hypothesis in the observed order, the number of draws in which ...
    step_down: Array  # the maximum over what is left of the family reaches its observed score
    marginal: Array  # its own score reaches: the observed one; that of p = alpha; a far one
    #: For each hypothesis in the family's order.
    failed: Array
    n_obs: Array  # the least, total and greatest number of rows
    n_draws: int = 0  # in which none failed
    n_far: int = 0  # in which some score is far out
    #: Each draw's largest score, on the common scale or else on the one that all hypotheses share.
    common_maxima: list[Array] = field(default_factory=list)
    shared_maxima: list[Array] = field(default_factory=list)
    statistics: list[Array] = field(default_factory=list)

    def __iadd__(self, other: "NullCounts") -> Self:
        least, total, greatest = self.n_obs
        np.minimum(least, other.n_obs[0], out=least)
        total += other.n_obs[1]
        np.maximum(greatest, other.n_obs[2], out=greatest)
        for name in vars(self).keys() - {"n_obs"}:
            vars(self)[name] += vars(other)[name]
        return self


class StepDown(Reducer):
    """Counts the draws of the `active` hypotheses against the data, by algorithm 2.8.

    Hypotheses are compared on a *common scale*: -log p for min-p, and t for max-t. Where all share
    one distribution their scores are in the same order, and no p-value of a draw is computed.
    With `weights`, min-p compares p / w.
    """

    def __init__(
        self,
        observed: Observed,
        active: Array,
        centre: Array,
        draws: Draws,
        *,
        alpha: float,
        stepdown: bool,
        by_pvalue: bool,
        keep: bool,
        weights: Array | None,
    ) -> None:
        self.weights = weights
        self.observed, self.centre, self.scale = observed, centre, draws.statistic_scale
        self.imposes_null, self.stepdown = draws.imposes_null, stepdown
        self.by_pvalue, self.keep = by_pvalue, keep
        index = np.flatnonzero(active)
        tested = observed.subset(index)
        self.is_shared = (
            len(index) > 0 and weights is None and tested.distribution.is_shared(tested.df)
        )
        ranked = tested.score if self.is_shared else self.observed_on_common_scale()[index]
        #: The active hypotheses, the most extreme first.
        self.order = index[np.argsort(-ranked, kind="stable")]
        self.distribution = observed.distribution.subset(self.order)
        self.df = observed.df[self.order]
        self.levels = alpha, alpha / (FAR * max(len(index), 1))

    def __call__(self, estimates: Estimates) -> NullCounts:
        statistic = estimates.studentize(
            self.centre, self.observed.has_stderr, allow_zero_stderr=self.imposes_null
        )
        failed = np.isnan(statistic)
        if failed.any():
            valid = ~failed[:, self.order].any(axis=1)
            statistic, estimates = statistic[valid], estimates.map(lambda field: field[valid])
        counts = self.zero()
        if len(statistic):
            statistic *= self.scale
            counts = self._count_statistics(statistic[:, self.order], estimates.df[:, self.order])
            n_obs = estimates.n_obs
            counts.n_obs = np.array([n_obs.min(axis=0), n_obs.sum(axis=0), n_obs.max(axis=0)])
            counts.statistics = [estimates.as_reported(statistic)] if self.keep else []
        counts.failed = failed.sum(axis=0)
        return counts

    def ranking(self) -> Ranking | None:
        if self.keep or self.weights is not None or not len(self.order):
            return None
        return Ranking(
            self.order,
            self.distribution,
            self.df,
            self._thresholds,
            lambda: self._common_thresholds,
            by_pvalue=self.by_pvalue,
            is_shared=self.is_shared,
            stepdown=self.stepdown,
        )

    def from_shortcut(self, block: BlockCounts) -> NullCounts:
        counts, maxima = self.zero(), block.maxima
        counts.step_down, counts.marginal = block.step_down, block.marginal
        if block.on_common_scale:
            counts.common_maxima, far = [maxima], self._common_thresholds[2]
        else:
            counts.shared_maxima, far = [maxima], self._thresholds[2]
        counts.n_draws, counts.n_far = len(maxima), int(np.count_nonzero(maxima >= far.max()))
        counts.n_obs = self.observed.estimates.n_obs * np.array([[1], [len(maxima)], [1]])
        return counts

    def zero(self) -> NullCounts:
        n_active, size = len(self.order), len(self.observed)
        n_obs = np.array([[np.inf], [0.0], [-np.inf]]).repeat(size, axis=1)
        return NullCounts(
            np.zeros(n_active, int), np.zeros((3, n_active), int), np.zeros(size, int), n_obs
        )

    def observed_on_common_scale(self) -> Array:
        observed = self.observed
        if self.by_pvalue:
            return observed.neg_log_p + self._log_weights(slice(None))
        return observed.distribution.as_t(observed.score, observed.df)

    def maxima(self, counts: NullCounts) -> Array:
        """Each draw's largest score, on the common scale."""
        maxima = [np.empty(0), *counts.common_maxima]
        if counts.shared_maxima:
            shared = np.concatenate(counts.shared_maxima)[:, None]
            maxima.append(self._on_common_scale(shared, self.df[:1], slice(1))[:, 0])
        return np.concatenate(maxima)

    def _on_common_scale(self, score: Array, df: Array, which: slice = slice(None)) -> Array:
        distribution = self.distribution.subset(which)
        if not self.by_pvalue:
            return distribution.as_t(score, df)
        return self._log_weights(self.order) - distribution.logsf(score, df)

    def _log_weights(self, index: Array | slice) -> Array | float:
        return 0.0 if self.weights is None else np.log(self.weights[index])

    @cached_property
    def _thresholds(self) -> Array:
        """The scores that `NullCounts.marginal` counts against, as 3 × hypotheses."""
        distinct = slice(1) if self.is_shared else slice(None)
        critical = [
            self.distribution.subset(distinct).isf(p, self.df[distinct]) for p in self.levels
        ]
        return np.array(np.broadcast_arrays(allow_ties(self.observed.score[self.order]), *critical))

    @cached_property
    def _common_thresholds(self) -> Array:
        thresholds = self._on_common_scale(self._thresholds, self.df)
        if self.by_pvalue:
            thresholds[1:] = self._log_weights(self.order) - np.log(self.levels)[:, None]
        return thresholds

    def _count_statistics(self, statistic: Array, df: Array) -> NullCounts:
        score = self.distribution.score(statistic)
        if self.is_shared and (df == self.df[0]).all():
            counts, maxima = self._count(score.T.__getitem__, len(score), self._thresholds)
            counts.shared_maxima = [maxima]
        else:
            score = self._on_common_scale(score, df)
            counts, maxima = self._count(score.T.__getitem__, len(score), self._common_thresholds)
            counts.common_maxima = [maxima]
        return counts

    def _count(
        self, scores: Callable[[slice], Array], n_draws: int, thresholds: Array
    ) -> tuple[NullCounts, Array]:
        counts = self.zero()
        counts.step_down, counts.marginal, maxima = count_exceedances(
            scores, n_draws, thresholds, self.stepdown
        )
        counts.n_draws, counts.n_far = n_draws, int(np.count_nonzero(maxima >= thresholds[2].max()))
        return counts, maxima
