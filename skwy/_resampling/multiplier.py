"""Draws of the estimates themselves, from their normal approximation.

The multiplier bootstrap draws θ* - θ = Σ vᵢ ψᵢ, from the units' influence ψ and normal weights v.
That sum is exactly normal with covariance Σ ψᵢ ψᵢ', so it is drawn without going through the rows.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Self

from skwy._resampling.base import DrawRequest, Draws, Resampler, normal
from skwy._utils.typing import Array, Names


@dataclass(frozen=True, kw_only=True)
class NormalEstimates(Draws):
    """A block is draws × independent normals."""

    #: Hypotheses × independent normals. Times its transpose, it is the estimates' covariance.
    root: Array

    def subset(self, hypotheses: Array | slice) -> Self:
        return replace(self, root=self.root[hypotheses])

    def deviations(self, block: Array) -> Array:
        """θ* - θ, as draws × hypotheses."""
        return block @ self.root.T


class MultiplierBootstrap(Resampler):
    """Draw the estimates from a normal distribution with their joint covariance.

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
    _takes_clusters = True
    _needs = "influence functions"

    def __init__(self, *, cluster: Names = None) -> None:
        self.cluster = cluster

    def _draws(self, request: DrawRequest) -> NormalEstimates:
        root = request.estimate_root()
        source = request.stream(partial(normal, root.shape[1:]), root.shape[1])
        return NormalEstimates(
            source=source, imposes_null=False, clusters=request.sample.clusters, root=root
        )
