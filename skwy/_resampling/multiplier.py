"""Draws of the estimates themselves, from their normal approximation.

The multiplier bootstrap draws θ* - θ = Σ vᵢ ψᵢ, from the units' influence ψ and normal weights v.
That sum is exactly normal with covariance Σ ψᵢ ψᵢ', so it is drawn without going through the rows.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Self

from skwy._procedures.distributions import ReferenceDistribution
from skwy._resampling.base import DrawRequest, Draws, Resampler, normal
from skwy._utils.typing import Array, Names


@dataclass(frozen=True, kw_only=True)
class NormalEstimates(Draws):
    """A block is draws × independent normals."""

    #: Hypotheses × independent normals. Times its transpose, it is the estimates' covariance.
    root: Array

    def subset(self, hypotheses: Array | slice) -> Self:
        return replace(self, root=self.root[hypotheses])

    def reference(self, distribution: ReferenceDistribution) -> ReferenceDistribution:
        """The null distribution of what is drawn, given that of a single test."""
        return distribution

    def deviations(self, block: Array, side: Array) -> Array:
        """θ* - θ, as draws × hypotheses."""
        return block @ self.root.T


class MultiplierBootstrap(Resampler):
    """Draw the estimates from a normal distribution with their joint covariance.

    The rows are read once, whatever the number of draws. The draws have no skew, so for means and
    ratios of arms :class:`WestfallYoung` corrects the observed statistics for it. For any other
    estimate, a fit warns where too few units carry it. It serves every hypothesis that has
    influence values: the built-ins but quantiles, fitted models, and ``Estimate(influence=...)``.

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
    _uses_influence = True

    def __init__(self, *, cluster: Names = None) -> None:
        self.cluster = cluster

    def _draws(self, request: DrawRequest) -> NormalEstimates:
        root = request.estimate_root()
        source = request.stream(partial(normal, root.shape[1:]), root.shape[1])
        return NormalEstimates(
            source=source, imposes_null=False, clusters=request.sample.clusters, root=root
        )
