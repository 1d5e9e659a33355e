"""The one check of whether the approximation behind a fit's p-values can be trusted.

An estimate's `ErrorShape` says that its t statistic, after Hall's transformation H with the
skewness γ, is about Student's with ν degrees of freedom. So at Bonferroni's critical value c, a
test truly rejects about P(t_ν > H(c)) + P(t_ν < H(-c)) of the time. A fit warns when these rates
add up to far more than alpha, leaving out whatever its resampler corrects.
"""

import numpy as np
from scipy import special

from skwy._engine.family import Family
from skwy._kernels.error_shape import ErrorShape
from skwy._procedures.skewness import hall
from skwy._procedures.statistics import Observed
from skwy._resampling.base import Draws
from skwy._resampling.multiplier import NormalEstimates
from skwy._resampling.reassignments import Reassignments
from skwy._resampling.residuals import PermutedResiduals, ResampledResiduals, ResidualDraws
from skwy._resampling.rows import RowDraws
from skwy._utils.checks import listing
from skwy._utils.typing import Array
from skwy._utils.warnings import warn

#: The error rate may be this many times alpha. The formula overstates it, most of all near here.
_TOLERANCE = 2.0
#: A correction for skew estimates it from the data, which takes about so many events, and units.
_FEW_EVENTS, _FEW_FOR_SKEW = 10, 50
#: With fewer equal units than this, too many draws of a pairs bootstrap lack the ones that count.
_FEW_FOR_PAIRS = 8
#: The wild bootstrap fails when one or two clusters carry the estimate.
_FEW_FOR_WILD = 3
#: Below this, drawn clusters are too few to show the statistics' joint distribution.
_FEW_CLUSTERS = 20

_PERMUTE = "If the arms were assigned at random, permute them with StratifiedPermutation."


def check_approximation(
    family: Family, observed: Observed, draws: Draws | None, *, alpha: float, by_pvalue: bool
) -> Array:
    """Warn where a p-value may be far too small. Gives a mask of those hypotheses."""
    tested = observed.estimable & observed.distribution.has_estimate
    is_exact = isinstance(draws, Reassignments | PermutedResiduals | ResampledResiduals)
    if is_exact or (draws and draws.takes_null_on_trust) or not tested.any():
        return np.zeros(len(tested), dtype=bool)
    if _has_few_clusters(family.names[tested], draws):
        return tested
    shape, has_stderr = _error_shape(family), observed.has_stderr
    is_normal = isinstance(draws, NormalEstimates)
    is_wild = has_stderr & (isinstance(draws, ResidualDraws) and draws.imposes_null)
    is_bootstrap_t = has_stderr & (
        draws is not None and not is_normal and not isinstance(draws, ResidualDraws)
    )
    has_normal_score = (
        is_normal and by_pvalue and observed.pivot is not None and observed.pivot.applies
    )

    # What the method assumes, and what is left of the truth once it has corrected what it can.
    df = np.where(has_stderr & (by_pvalue or not is_normal), observed.df, np.inf)
    corrects_units = (is_wild & (shape.df >= _FEW_FOR_WILD)) | (
        is_bootstrap_t & (shape.df >= _FEW_FOR_PAIRS)
    )
    nu = np.where(corrects_units, df, np.fmin(shape.df, np.minimum(df, observed.df)))
    has_few_events = shape.n_events < _FEW_EVENTS
    corrects_skew = (
        (is_bootstrap_t | has_normal_score) & ~has_few_events & (shape.df >= _FEW_FOR_SKEW)
    )
    gamma = np.where(corrects_skew, 0.0, np.nan_to_num(shape.skewness))

    level, distribution = alpha / observed.estimable.sum(), observed.distribution
    if isinstance(draws, NormalEstimates):
        distribution = draws.reference(distribution)
    distinct = slice(1) if distribution.is_shared(df) else slice(None)
    critical, side = distribution.subset(distinct).isf(level, df[distinct]), distribution.side
    rate = np.where(tested, _rejection_rate(critical, side, nu, gamma), 0.0)
    is_doubtful = np.zeros(len(tested), dtype=bool)
    if np.nansum(rate) > _TOLERANCE * level * tested.sum():
        is_doubtful = rate > _TOLERANCE * level
        # Few units are the cause where they alone would do most of the harm.
        of_units = is_doubtful & (_rejection_rate(critical, side, nu, 0.0) ** 2 > rate * level)
        wild_helps = not is_wild.any() and bool((shape.df[of_units] >= _FEW_FOR_WILD).all())
        _warn_of_few_units(family.names[of_units], shape.df[of_units], wild_helps)
        of_events = is_doubtful & ~of_units & has_few_events
        _warn_of_few_events(family.names[of_events])
        of_skew = is_doubtful & ~of_units & ~of_events
        _warn_of_skew(family.names[of_skew], bool((shape.df[of_skew] >= _FEW_FOR_SKEW).all()))
    if draws is None and (has_no_spread := tested & np.isinf(observed.statistic)).any():
        warn(
            "zero-stderr",
            f"The standard errors of {listing(family.names[has_no_spread])} are 0, so their "
            "p-values may be far too small. Use a resampler that permutes or flips signs.",
            family.names[has_no_spread],
        )
    return is_doubtful


def _error_shape(family: Family) -> ErrorShape:
    """Where a hypothesis cannot say, its clusters are taken to be of equal weight."""
    with np.errstate(all="ignore"):
        parts = [(member.positions, member.hypothesis.error_shape()) for member in family.members]
    shape, clusters = ErrorShape.gather(parts, family.size), family.sample.clusters
    unknown = clusters.size - 1 if clusters else np.inf
    return shape._replace(df=np.where(np.isnan(shape.df), unknown, shape.df))


def _rejection_rate(critical: Array, side: Array, nu: Array, gamma: Array | float) -> Array:
    with np.errstate(all="ignore"):
        above = special.stdtr(nu, -hall(critical, gamma))
        below = special.stdtr(nu, hall(-critical, gamma))
    return above * (side >= 0) + below * (side <= 0)


def _has_few_clusters(names: Array, draws: Draws | None) -> bool:
    if not isinstance(draws, RowDraws | NormalEstimates) or draws.clusters is None:
        return False
    if draws.clusters.size < _FEW_CLUSTERS:
        fault = "has little power" if isinstance(draws, RowDraws) else "rejects too often"
        warn(
            "few-units",
            f"This bootstrap on {draws.clusters.size} clusters {fault}. With fewer than "
            f"{_FEW_CLUSTERS}, use WildBootstrap or a permutation of the clusters "
            "(StratifiedPermutation).",
            names,
        )
    return draws.clusters.size < _FEW_CLUSTERS


def _warn_of_few_units(names: Array, df: Array, wild_helps: bool) -> None:
    if len(names):
        remedy = "Use WestfallYoung with WildBootstrap." if wild_helps else _PERMUTE
        n_units = max(round(df.min()), 1)
        units = "one row or cluster" if n_units == 1 else f"as few as {n_units} rows or clusters"
        warn(
            "few-units",
            f"The standard errors of {listing(names)} rest on {units}, in effect, so their "
            "p-values may be far too small. Few treated units, few clusters and rows of high "
            f"leverage do this. {remedy}",
            names,
        )


def _warn_of_few_events(names: Array) -> None:
    if len(names):
        warn(
            "few-events",
            f"{listing(names)} rest on fewer than about {_FEW_EVENTS} events, or values other than "
            f"the usual one, in an arm, so their p-values may be far too small. {_PERMUTE}",
            names,
        )


def _warn_of_skew(names: Array, bootstrap_helps: bool) -> None:
    if len(names):
        remedy = "Use WestfallYoung with a bootstrap of rows or clusters, which corrects for it."
        warn(
            "skewed",
            f"The estimates of {listing(names)} are skewed at this sample size, so their p-values "
            "may be far too small on one side. "
            + (remedy if bootstrap_helps else f"Test their logarithms or ranks. {_PERMUTE}"),
            names,
        )
