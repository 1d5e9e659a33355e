"""The base class of resamplers, and what they are told of a fit."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, Protocol

import numpy as np
from sklearn.base import BaseEstimator

from skwy._data.grouping import Grouping
from skwy._data.sample import Dataset, Sample
from skwy._data.table import as_table
from skwy._resampling.draws import Draws, UserDraws
from skwy._resampling.sources import Stream
from skwy._utils.typing import Array, Data
from skwy.exceptions import DesignError


class Hypotheses(Protocol):
    """The little that some resamplers need to know of what is tested."""

    def label_columns(self) -> list[str]:
        """The columns that name clusters or absorbed levels."""

    def centres(self) -> dict[str, float]:
        """The outcome columns, each with its value under the null."""

    def require_builtins(self, reason: str) -> None:
        """Refuse any other callable."""

    def estimate_factor(self) -> Array:
        """A square root of the estimates' joint covariance."""

    def residual_factor(self) -> Array:
        """A square root of the residuals' joint covariance."""


@dataclass(frozen=True)
class Setting:
    sample: Sample
    hypotheses: Hypotheses
    n_resamples: int
    seed: int

    @property
    def n_units(self) -> int:
        return self.sample.clusters.size if self.sample.clusters else self.sample.n_rows

    def stream(self, generate: Callable[[np.random.Generator, int], Array], width: int) -> Stream:
        return Stream(generate, width, self.n_resamples, self.seed)

    def user_draws(
        self, make: Callable[[Dataset, np.random.Generator], Dataset], imposes_null: bool
    ) -> UserDraws:
        seeds = self.stream(lambda rng, size: rng.integers(2**63, size=size), 1)
        return UserDraws(source=seeds, imposes_null=imposes_null, make=make)


def strata_of_units(sample: Sample, clusters: Grouping | None) -> Grouping:
    """The strata of the clusters, or else of the rows; one stratum if there are none."""
    codes = sample.strata.codes if sample.strata else np.zeros(sample.n_rows, dtype=np.intp)
    return Grouping(codes if clusters is None else codes[clusters.first])


class Resampler(BaseEstimator):
    """Base class of resamplers.

    To write your own, set `imposes_null` and write :meth:`resample`. As in any scikit-learn
    estimator, ``__init__`` should only store its arguments. Every hypothesis is refitted on each
    of its draws.

    Attributes
    ----------
    imposes_null : bool
        True if the null hypotheses hold in the draws, as under a permutation. False if the draws
        vary about the observed estimates, as under a bootstrap.

    Examples
    --------
    >>> import numpy as np
    >>> from skwy import Regression, Resampler, WestfallYoung
    >>> class Rotation(Resampler):
    ...     imposes_null = True
    ...
    ...     def resample(self, X, y, rng):
    ...         return X, np.roll(y, rng.integers(len(y)), axis=0)
    >>> X = np.random.default_rng(0).normal(size=(200, 1))
    >>> test = WestfallYoung(Regression("x0"), Rotation(), n_resamples=199, random_state=0)
    >>> test.fit(X, X[:, 0] + X[::-1, 0] ** 2).rejected_
    array([ True])
    """

    _takes_strata: ClassVar[bool] = False

    @property
    def imposes_null(self) -> bool:
        """Whether the null hypotheses hold in the draws."""
        if "imposes_null" not in vars(self):
            raise AttributeError(f"{type(self).__name__} must set imposes_null to True or False.")
        return vars(self)["imposes_null"]

    @imposes_null.setter
    def imposes_null(self, value: bool) -> None:
        self.__dict__["imposes_null"] = value

    def resample(self, X: Data, y: Data, rng: np.random.Generator) -> tuple[Data, Data]:
        """Make one draw. Only your own resamplers need this method.

        Parameters
        ----------
        X, y : array-like
            Copies of the data, in the types given to ``fit``. `y` may be None.
        rng : numpy.random.Generator
            The draw's own generator. Take all randomness from it.

        Returns
        -------
        X, y : array-like
            The resampled data.
        """
        raise NotImplementedError(
            f"{type(self).__name__} has no resample(self, X, y, rng). A resampler of your own must "
            "write it; the built-in ones make their draws in an adjuster's fit."
        )

    def _draws(self, setting: Setting) -> Draws:
        if setting.sample.clusters is not None:
            raise DesignError(
                f"The groups given to fit cannot follow the rows that {type(self).__name__} draws. "
                "Put them in a column of X, and name it in the hypotheses with cluster=."
            )
        return setting.user_draws(self._dataset, self.imposes_null)

    def _dataset(self, data: Dataset, rng: np.random.Generator) -> Dataset:
        result = self.resample(data.X, data.y, rng)
        if not isinstance(result, tuple | list) or len(result) != 2:
            raise TypeError(f"{type(self).__name__}.resample must return a pair (X, y).")
        X, y = (None if part is None else as_table(part, "X").fresh() for part in result)
        return Dataset(X, y, None)
