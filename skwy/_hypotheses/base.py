"""A built-in hypothesis is settings. Bound to a sample, it is a problem with batched kernels."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping
from functools import cached_property
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator

from skwy._data.sample import Sample
from skwy._hypotheses.estimate import Estimate, TestResult, with_origin
from skwy._hypotheses.influence import Influence
from skwy._hypotheses.projection import Projection
from skwy._hypotheses.results import Batch, Label, Origin, Traits, short_names
from skwy._procedures.laws import STUDENT, Laws
from skwy._resampling.draws import Draws
from skwy._utils.checks import as_names, listing, suggestion
from skwy._utils.typing import Array, Data
from skwy.exceptions import DesignError

#: A block of draws -> their estimates.
Kernel = Callable[[Array], Batch]


class Problem(ABC):
    labels: list[Label]
    traits: Traits
    null: Array
    df_num: Any = STUDENT
    has_stderr = True
    #: Whether a name holds the outcome even where there is only one.
    names_outcome = False

    @cached_property
    def observed(self) -> Batch:
        return self._observe()

    @abstractmethod
    def _observe(self) -> Batch: ...

    @abstractmethod
    def kernel(self, draws: Draws) -> Kernel | None:
        """The batched form of the estimates. None means that each draw must be refitted."""

    def projection(self, draws: Draws) -> Projection | None:
        """The still quicker form, where every statistic is a function of one matrix product."""
        return None

    def reasons(self) -> Mapping[int, str]:
        """Why estimates are NaN, where that can be told."""
        return {}

    def fragile(self) -> list[int]:
        """The hypotheses whose own standard error rests on one row or cluster."""
        return []

    def influence(self) -> list[Influence]:
        raise self._lacking("influence function")

    def residuals(self) -> list[Influence]:
        """Each hypothesis's residuals, scaled so that their squares add up to their variance."""
        raise self._lacking("residuals")

    def _each_failure(self, reason: str) -> Mapping[int, str]:
        return dict.fromkeys(np.flatnonzero(np.isnan(self.observed.value[0])).tolist(), reason)

    def _lacking(self, what: str) -> DesignError:
        return DesignError(
            f"The tests of {listing(short_names(self.labels), 3)} have no {what} for this "
            "resampler to use. Use Bootstrap or StratifiedPermutation."
        )


class Composite(Problem):
    """Problems that each hold some of the hypotheses, given with their places."""

    def __init__(self, parts: list[tuple[Array, Problem]]) -> None:
        self.parts = parts
        self.size = sum(len(places) for places, _ in parts)

    def _observe(self) -> Batch:
        return Batch.placed(self.size, ((at, part.observed) for at, part in self.parts), 1)

    def kernel(self, draws: Draws) -> Kernel | None:
        found = [(at, part.kernel(draws.about(at))) for at, part in self.parts]
        kernels = [(at, kernel) for at, kernel in found if kernel is not None]
        if len(kernels) < len(found):
            return None
        return lambda block: Batch.placed(
            self.size, ((at, k(block)) for at, k in kernels), len(block)
        )

    def projection(self, draws: Draws) -> Projection | None:
        return self.parts[0][1].projection(draws) if len(self.parts) == 1 else None

    def influence(self) -> list[Influence]:
        return [piece.among(at) for at, part in self.parts for piece in part.influence()]

    def residuals(self) -> list[Influence]:
        return [piece.among(at) for at, part in self.parts for piece in part.residuals()]


class Builtin(BaseEstimator, ABC):
    alternative: Any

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
        return self._solve(Sample(X, y, groups))[1]

    @abstractmethod
    def _bind(self, sample: Sample) -> Problem: ...

    def _solve(self, sample: Sample) -> tuple[Problem, Estimate | TestResult]:
        with np.errstate(all="ignore"):  # what cannot be estimated is NaN, and is reported once
            problem = self._bind(sample)
            return problem, self._result(problem)

    def _result(self, problem: Problem) -> Estimate | TestResult:
        value, stderr, df, n_obs = (np.array(field[0]) for field in problem.observed[:4])
        origin = Origin(problem.labels, problem.traits, problem.df_num, problem.reasons())
        alternative = self.alternative
        if isinstance(alternative, Mapping):
            alternative = by_outcome("alternative", alternative, problem.labels, "two-sided")
        estimate = Estimate(
            value,
            stderr if problem.has_stderr else None,
            df=np.where(df > 0, df, np.nan),
            null=problem.null,
            alternative=alternative,
            names=short_names(problem.labels, keep_outcome=problem.names_outcome),
            n_obs=n_obs,
        )
        with_origin(estimate, origin)
        if not np.any(problem.df_num):
            return estimate
        statistic = value / stderr
        surprise = Laws(np.array(0), np.asarray(problem.df_num)).surprise(np.abs(statistic), df)
        return TestResult(statistic, np.exp(-surprise), origin, estimate)


def check_keys(name: str, setting: Mapping, outcomes: Collection[str]) -> dict[str, Any]:
    """A dict from outcome to its own setting, in which no key is misspelt."""
    named = {str(key): value for key, value in setting.items()}
    for key in named:
        if key not in outcomes:
            hint = suggestion(key, outcomes)
            raise ValueError(f"{name} has the key {key!r}, which is not an outcome. {hint}")
    return named


def own_settings(name: str, setting: Any, outcomes: list[str]) -> list[Any]:
    """Each outcome's setting, from one for all or from a dict."""
    if not isinstance(setting, Mapping):
        return [setting] * len(outcomes)
    named = check_keys(name, setting, outcomes)
    return [named.get(outcome) for outcome in outcomes]


def named_columns(setting: Any) -> list[str]:
    """Every column that a setting names, for whichever outcome."""
    each = setting.values() if isinstance(setting, Mapping) else [setting]
    return [name for names in each for name in as_names(names)]


def by_outcome(name: str, setting: Mapping, labels: list[Label], default: Any) -> list[Any]:
    named = check_keys(name, setting, {str(label.outcome) for label in labels})
    return [named.get(str(label.outcome), default) for label in labels]


def nulls(null: Any, labels: list[Label]) -> Array:
    """Each hypothesis's null, from one for all, one for each, or a dict by outcome."""
    values = np.asarray(by_outcome("null", null, labels, 0) if isinstance(null, Mapping) else null)
    is_numeric = values.dtype.kind in "iuf" and np.isfinite(values).all()
    if not is_numeric or values.shape not in [(), (1,), (len(labels),)]:
        raise ValueError(
            f"null must be a finite number, one for each of the {len(labels)} hypotheses, or a "
            f"dict by outcome; got {null!r}."
        )
    return np.broadcast_to(values.astype(float), len(labels))
