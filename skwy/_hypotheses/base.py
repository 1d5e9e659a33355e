"""A hypothesis is settings. *Bound* to a sample, it has estimates, and kernels for the draws."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from sklearn.base import BaseEstimator

from skwy._data.sample import Sample
from skwy._hypotheses.advice import resamplers_of_rows
from skwy._hypotheses.estimate import Estimate, TestResult, with_info
from skwy._hypotheses.info import HypothesisInfo, Label
from skwy._kernels.error_shape import ErrorShape
from skwy._kernels.influence import Influence
from skwy._kernels.sums import Kernel
from skwy._procedures.distributions import SIDES
from skwy._procedures.shortcuts import Shortcut
from skwy._procedures.statistics import Estimates, Observed
from skwy._resampling.base import Draws
from skwy._utils.checks import as_names, check_option, listing, suggestion
from skwy._utils.typing import Array, Data
from skwy.exceptions import DesignError


class BoundHypothesis:
    """The hypotheses of one callable on one sample. It does not change once it is made."""

    @cached_property
    def observed(self) -> Observed:
        raise NotImplementedError

    @cached_property
    def info(self) -> HypothesisInfo:
        return HypothesisInfo()

    def as_contrasts(self) -> "BoundHypothesis":
        """The same hypotheses as they are tested: see `Observed.as_contrasts`."""
        tested = copy.copy(self)
        tested.observed = self.observed.as_contrasts()
        return tested

    def kernel(self, draws: Draws) -> Kernel | None:
        """The estimates of a whole block of draws at once. None means refitting on each draw."""
        return None

    def correlations(self, draws: Draws) -> Shortcut | None:
        """The still quicker form, which counts a block's draws without forming their estimates."""
        return None

    def influence(self) -> list[Influence]:
        """What each row adds to the error of each estimate."""
        raise self._lacking("influence function")

    def residuals(self) -> list[Influence]:
        """Each hypothesis's residuals, scaled so that their squares add up to their variance."""
        raise self._lacking("residuals")

    def error_shape(self) -> ErrorShape | None:
        """How far each estimate's error is from normal, if that can be told."""
        return None

    def check_can_refit(self, names: Array, resampler: str) -> None:
        """Refuse a hypothesis that cannot be estimated again on a draw."""

    def _lacking(self, what: str) -> DesignError:
        return DesignError(
            f"The tests of {listing(self.info.names or [], 3)} have no {what} for this resampler "
            f"to use. Use {resamplers_of_rows([self])}."
        )


class Composite(BoundHypothesis):
    """Bound hypotheses side by side, each given with its index among all."""

    def __init__(self, parts: list[tuple[Array, BoundHypothesis]]) -> None:
        self.parts = parts

    @cached_property
    def observed(self) -> Observed:
        joined = Observed.concatenate([part.observed for _, part in self.parts])
        return joined.subset(np.argsort(np.concatenate([index for index, _ in self.parts])))

    def kernel(self, draws: Draws) -> Kernel | None:
        found = [(index, part.kernel(draws.subset(index))) for index, part in self.parts]
        kernels = [(index, kernel) for index, kernel in found if kernel is not None]
        size = sum(len(index) for index, _ in found)

        def joined(block: Array) -> Estimates | None:
            results = [(index, result) for index, kernel in kernels if (result := kernel(block))]
            is_whole = len(results) == len(kernels)
            return Estimates.gather(results, len(block), size) if is_whole else None

        return joined if len(kernels) == len(found) else None

    def correlations(self, draws: Draws) -> Shortcut | None:
        return self.parts[0][1].correlations(draws) if len(self.parts) == 1 else None

    def influence(self) -> list[Influence]:
        return [piece.within(index) for index, part in self.parts for piece in part.influence()]

    def residuals(self) -> list[Influence]:
        return [piece.within(index) for index, part in self.parts for piece in part.residuals()]

    def error_shape(self) -> ErrorShape:
        parts = [(index, part.error_shape()) for index, part in self.parts]
        return ErrorShape.gather(parts, len(self.observed))


class Hypothesis(BaseEstimator):
    """What skwy's own hypotheses tell an adjuster before they have seen the data."""

    #: Whether it tests X against y, so that y is needed and is permuted by default.
    _permutes_by_default: ClassVar[bool] = False

    @property
    def _cluster_columns(self) -> list[str]:
        return []

    @property
    def _is_fitted(self) -> bool:
        """Whether it was fitted beforehand, and so can only be drawn from its influence."""
        return False

    @property
    def _is_time_series(self) -> bool:
        """Whether neighbouring rows are dependent, so that blocks are drawn by default."""
        return False


class Builtin(Hypothesis, ABC):
    """A hypothesis that has kernels."""

    def __call__(self, X: Data, y: Data = None, groups: Data = None) -> Estimate | TestResult:
        """Estimate the hypotheses once, as an adjuster does for the data and for each draw.

        Parameters
        ----------
        X, y : array-like
            The data. Columns are looked up in y, then in X.
        groups : array-like, optional
            A cluster label for each row.

        Returns
        -------
        Estimate
            With one entry a hypothesis. F tests give an object with `statistic` and `pvalue`.
        """
        bound = self._estimate(Sample(X, y, groups))
        observed, estimates = bound.observed, bound.observed.estimates.map(lambda f: f[0].copy())
        if not observed.distribution.has_estimate.all():
            return TestResult(observed.statistic, observed.pvalue, bound.info, observed)
        names = {side: name for name, side in SIDES.items()}
        alternatives = [names[side] for side in observed.distribution.side.tolist()]
        estimate = Estimate(
            estimates.value,
            estimates.stderr if observed.has_stderr.all() else None,
            df=np.where(estimates.df > 0, estimates.df, np.nan),
            null=observed.null,
            alternative=alternatives[0] if len(set(alternatives)) == 1 else alternatives,
            names=bound.info.names,
            n_obs=estimates.n_obs,
        )
        estimate._observed = observed
        return with_info(estimate, bound.info)

    @property
    def _has_kernels(self) -> bool:
        """A subclass with a __call__ of its own has a meaning that the kernels do not know."""
        return type(self).__call__ is Builtin.__call__

    @abstractmethod
    def _bind(self, sample: Sample) -> BoundHypothesis: ...

    def _rows_used(self, sample: Sample) -> Array:
        """A mask of the rows that some test may use. Only those need a cluster and a stratum."""
        return np.ones(sample.n_rows, dtype=bool)

    def _estimate(self, sample: Sample) -> BoundHypothesis:
        with np.errstate(all="ignore"):  # what cannot be estimated is NaN, and is reported once
            bound = self._bind(sample)
            _ = bound.observed, bound.info
        return bound


# Settings that are one for all hypotheses, one for each, or a dict by outcome.


def for_each_outcome(name: str, setting: Any, outcomes: list[str]) -> list[Any]:
    if not isinstance(setting, Mapping):
        return [setting] * len(outcomes)
    named = _check_keys(name, setting, outcomes)
    return [named.get(outcome) for outcome in outcomes]


def by_outcome(name: str, setting: Any, labels: list[Label] | None, default: Any) -> Any:
    """A dict by outcome as a list by hypothesis. Any other setting stays as it is."""
    if not isinstance(setting, Mapping) or labels is None:
        return setting
    named = _check_keys(name, setting, {str(label.outcome) for label in labels})
    return [named.get(str(label.outcome), default) for label in labels]


def named_columns(setting: Any) -> list[str]:
    """Every column that a setting names, for whichever outcome."""
    each = setting.values() if isinstance(setting, Mapping) else [setting]
    return [name for names in each for name in as_names(names)]


def nulls(null: Any, labels: list[Label]) -> Array:
    values = np.asarray(by_outcome("null", null, labels, 0))
    is_numeric = values.dtype.kind in "iuf" and np.isfinite(values).all()
    if not is_numeric or values.shape not in [(), (1,), (len(labels),)]:
        raise ValueError(
            f"null must be a finite number, one for each of the {len(labels)} hypotheses, or a "
            f"dict by outcome; got {null!r}."
        )
    return np.broadcast_to(values.astype(float), len(labels))


def sides(alternative: Any, size: int, labels: list[Label] | None = None) -> Array:
    alternatives = as_names(by_outcome("alternative", alternative, labels, "two-sided"))
    for one in set(alternatives):
        check_option("alternative", one, SIDES)
    if len(alternatives) not in (1, size):
        raise ValueError(f"An Estimate has {size} values, but {len(alternatives)} alternatives.")
    return np.broadcast_to([SIDES[one] for one in alternatives], size)


def _check_keys(name: str, setting: Mapping, outcomes: Collection[str]) -> dict[str, Any]:
    named = {str(key): value for key, value in setting.items()}
    for key in named:
        if key not in outcomes:
            hint = suggestion(key, outcomes)
            raise ValueError(f"{name} has the key {key!r}, which is not an outcome. {hint}")
    return named
