"""Resamplers that keep the design and draw new errors."""

from collections.abc import Callable
from functools import partial
from typing import Literal

import numpy as np

from skwy._data.sample import Dataset
from skwy._data.table import as_table
from skwy._resampling import schemes
from skwy._resampling.draws import (
    Draws,
    GaussianEstimates,
    Multipliers,
    NormalErrors,
    PermutedErrors,
    ResampledErrors,
    SignFlips,
)
from skwy._resampling.resamplers.base import Resampler, Setting, strata_of_units
from skwy._utils.checks import check_flags, check_option
from skwy._utils.typing import Data, Names


class _OptionalNull(Resampler):
    impose_null: bool

    @property  # type: ignore[misc]
    def imposes_null(self) -> bool:
        """Whether the null hypotheses hold in the draws."""
        check_flags(impose_null=self.impose_null)
        return self.impose_null


class SignFlip(Resampler):
    """Flip the signs of the outcomes about the null, for one-sample and paired tests.

    The test is exact when the outcomes are symmetric about the null. All patterns are used when
    there are at most `n_resamples`. A callable sees y flipped, or X if there is no y, about the
    `null` of its :class:`Estimate`, or else about 0.

    Parameters
    ----------
    cluster : str, optional
        The column of clusters whose rows flip together. By default, the `groups` given to ``fit``.

    Examples
    --------
    >>> from skwy import Mean, SignFlip, WestfallYoung
    >>> WestfallYoung(Mean(), SignFlip()).fit([2, 3, 5, 7, 11]).adjusted_pvalues_
    array([0.0625])
    """

    imposes_null = True

    def __init__(self, *, cluster: Names = None) -> None:
        self.cluster = cluster

    def _draws(self, setting: Setting) -> SignFlips:
        return SignFlips(
            source=schemes.signs(setting.n_units, setting.n_resamples, setting.seed),
            imposes_null=True,
            clusters=setting.sample.clusters,
            are_signs=True,
            centres=setting.hypotheses.centres(),
        )


class FreedmanLane(Resampler):
    """Permute the residuals of the model without the tested term.

    This is the permutation test for a term that is correlated with the controls. It works with
    the built-in hypotheses only.

    Parameters
    ----------
    strata : str or list of str, optional
        Columns within whose groups the residuals are permuted.

    Examples
    --------
    >>> from skwy import FreedmanLane, Regression, WestfallYoung
    >>> test = WestfallYoung(Regression("dose", controls=["age"]), FreedmanLane())
    """

    imposes_null = True
    _takes_strata = True

    def __init__(self, *, strata: Names = None) -> None:
        self.strata = strata

    def _draws(self, setting: Setting) -> PermutedErrors:
        setting.hypotheses.require_builtins("FreedmanLane needs residuals")
        rows, strata = np.arange(setting.sample.n_rows), strata_of_units(setting.sample, None)
        source = schemes.permutations(rows, strata, setting.n_resamples, setting.seed)
        return PermutedErrors(source=source, imposes_null=True)


class WildBootstrap(_OptionalNull):
    """Multiply the residuals by random weights that all hypotheses share.

    It keeps each row's own variance, and is the bootstrap for few clusters. It works with the
    built-in hypotheses only.

    Parameters
    ----------
    weights : {"rademacher", "mammen", "webb"}, default="rademacher"
        The law of the weights. Rademacher's signs are enumerated when there are at most
        `n_resamples` patterns. Webb's six values give finer p-values below about 12 clusters.
    cluster : str, optional
        The column of clusters whose rows share a weight. By default, the `groups` given to ``fit``.
    impose_null : bool, default=True
        Whether each hypothesis uses the residuals of its own restricted model.

    Examples
    --------
    >>> import numpy as np
    >>> from skwy import Regression, WestfallYoung, WildBootstrap
    >>> school = np.repeat(np.arange(6), 3)
    >>> y = np.repeat([4, 6, 9, 1, 3, 5], 3) + np.tile([-0.1, 0, 0.1], 6)
    >>> test = WestfallYoung(Regression("x0"), WildBootstrap())
    >>> test.fit(school < 3, y, groups=school).adjusted_pvalues_
    array([0.125])
    """

    def __init__(
        self,
        *,
        weights: Literal["rademacher", "mammen", "webb"] = "rademacher",
        cluster: Names = None,
        impose_null: bool = True,
    ) -> None:
        self.weights = weights
        self.cluster = cluster
        self.impose_null = impose_null

    def _draws(self, setting: Setting) -> Multipliers:
        check_option("weights", self.weights, ["rademacher", "mammen", "webb"])
        setting.hypotheses.require_builtins("WildBootstrap needs residuals")
        n, are_signs = setting.n_units, self.weights == "rademacher"
        if are_signs:
            source = schemes.signs(n, setting.n_resamples, setting.seed)
        else:
            scheme = schemes.mammen if self.weights == "mammen" else schemes.webb
            source = setting.stream(partial(scheme, n), n)
        return Multipliers(
            source=source,
            imposes_null=self.imposes_null,
            clusters=setting.sample.clusters,
            are_signs=are_signs,
        )


class ResidualBootstrap(_OptionalNull):
    """Draw rows of residuals with replacement.

    It assumes that all rows have errors of one law, and works with the built-in hypotheses only.

    Parameters
    ----------
    impose_null : bool, default=True
        Whether each hypothesis uses the residuals of its own restricted model.

    Examples
    --------
    >>> from skwy import ResidualBootstrap
    >>> ResidualBootstrap(impose_null=False).imposes_null
    False
    """

    def __init__(self, *, impose_null: bool = True) -> None:
        self.impose_null = impose_null

    def _draws(self, setting: Setting) -> ResampledErrors:
        setting.hypotheses.require_builtins("ResidualBootstrap needs residuals")
        n = setting.sample.n_rows
        source = setting.stream(partial(schemes.donors_and_spares, n), 2 * n)
        return ResampledErrors(source=source, imposes_null=self.imposes_null)


class ParametricBootstrap(_OptionalNull):
    """Draw the outcomes from a model.

    Parameters
    ----------
    simulate : callable, optional
        ``simulate(X, y, rng)`` returns a new y, and then any hypothesis works. By default, errors
        are normal with the residuals' covariance, which needs built-in hypotheses.
    impose_null : bool, default=True
        Whether the null hypotheses hold in the draws. With `simulate`, this states what it does.

    Examples
    --------
    >>> from skwy import ParametricBootstrap
    >>> def no_effect(X, y, rng):
    ...     return rng.poisson(y.mean(axis=0), size=y.shape)
    >>> resampler = ParametricBootstrap(no_effect)
    """

    def __init__(
        self,
        simulate: Callable[[Data, Data, np.random.Generator], Data] | None = None,
        *,
        impose_null: bool = True,
    ) -> None:
        self.simulate = simulate
        self.impose_null = impose_null

    def _draws(self, setting: Setting) -> Draws:
        if self.simulate is not None:
            if setting.sample.y is None:
                raise ValueError("simulate draws a new y, so pass the outcomes as fit(X, y).")
            return setting.user_draws(partial(_simulated, self.simulate), self.imposes_null)
        setting.hypotheses.require_builtins("ParametricBootstrap without simulate needs residuals")
        factor = setting.hypotheses.residual_factor()
        shape = factor.shape[1], setting.sample.n_rows
        source = setting.stream(partial(schemes.normal, shape), shape[0] * shape[1])
        return NormalErrors(source=source, imposes_null=self.imposes_null, factor=factor)


class MultiplierBootstrap(Resampler):
    """Draw the estimates from a normal law with their joint covariance.

    The rows are read once, whatever the number of draws. It uses the correlation between the
    tests, but does not mend skew in small samples as :class:`Bootstrap` does: with skewed metrics
    in small arms of unequal size, it rejects far too often. It works with the built-in hypotheses
    that have an influence function, which is all but quantiles.

    Parameters
    ----------
    cluster : str, optional
        The column of clusters. By default, the `groups` given to ``fit``.

    Examples
    --------
    >>> from skwy import MeanDifference, MultiplierBootstrap, WestfallYoung
    >>> test = WestfallYoung(MeanDifference("variant"), MultiplierBootstrap())
    """

    imposes_null = False

    def __init__(self, *, cluster: Names = None) -> None:
        self.cluster = cluster

    def _draws(self, setting: Setting) -> GaussianEstimates:
        setting.hypotheses.require_builtins("MultiplierBootstrap needs influence functions")
        factor = setting.hypotheses.estimate_factor()
        source = setting.stream(partial(schemes.normal, factor.shape[1:]), factor.shape[1])
        return GaussianEstimates(
            source=source, imposes_null=False, clusters=setting.sample.clusters, factor=factor
        )


def _simulated(simulate: Callable, data: Dataset, rng: np.random.Generator) -> Dataset:
    """The data with a simulated y, which keeps the names of the real one."""
    own = data.copy()
    old = as_table(data.y, "y")
    new = as_table(simulate(own.X, own.y, rng), "The result of simulate")
    if (new.n_rows, len(new.names)) != (old.n_rows, len(old.names)):
        raise ValueError(
            f"simulate must return a y of shape {old.data.shape}; got {new.data.shape}."
        )
    sources = old.names if set(new.names) == set(old.names) else new.names
    columns = {n: new.series(s).array for n, s in zip(old.names, sources, strict=True)}
    return Dataset(data.X, old.replaced(columns), data.groups)
