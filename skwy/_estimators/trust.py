"""The one check of whether the approximation behind a fit's p-values can be trusted.

An estimate's `ErrorShape` says that its t statistic, after Hall's transformation H with the
skewness γ, is about Student's with ν degrees of freedom. So at Bonferroni's critical value c, a
test truly rejects about P(t_ν > H(c)) + P(t_ν < H(-c)) of the time. A fit warns when these rates
add up to far more than alpha, leaving out whatever its resampler corrects.
"""

import numpy as np
from scipy import special

from skwy._engine.family import Family
from skwy._hypotheses.advice import can_permute, has_residuals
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
_FEW_EVENTS, _FEW_FOR_SKEW = 10, 40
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
    if _has_few_clusters(family, tested, draws):
        return tested
    shape = _error_shape(family)
    df, nu, gamma = _left_uncorrected(shape, observed, draws, by_pvalue)
    level, distribution = alpha / observed.estimable.sum(), observed.distribution
    if isinstance(draws, NormalEstimates):
        distribution = draws.reference(distribution)
    distinct = slice(1) if distribution.is_shared(df) else slice(None)
    critical, side = distribution.subset(distinct).isf(level, df[distinct]), distribution.side
    rate = np.where(tested, _rejection_rate(critical, side, nu, gamma), 0.0)
    is_doubtful = np.zeros(len(tested), dtype=bool)
    if np.nansum(rate) > _TOLERANCE * level * tested.sum():
        is_doubtful = rate > _TOLERANCE * level
        # Few units are the cause where they alone would give most of the factor rate / level.
        of_units = is_doubtful & (_rejection_rate(critical, side, nu, 0.0) ** 2 > rate * level)
        of_events = is_doubtful & ~of_units & (shape.n_events < _FEW_EVENTS)
        of_skew = is_doubtful & ~of_units & ~of_events
        _warn_of_few_units(family, family.names[of_units], shape.df[of_units])
        _warn_of_few_events(family.names[of_events])
        _warn_of_skew(family.names[of_skew], _n_units(shape, observed)[of_skew])
    if draws is None and len(names := family.names[tested & np.isinf(observed.statistic)]):
        warn(
            "zero-stderr",
            f"The standard errors of {listing(names)} are 0, so their p-values may be far too "
            "small. Use a resampler that permutes or flips signs.",
            names,
        )
    return is_doubtful


def _left_uncorrected(
    shape: ErrorShape, observed: Observed, draws: Draws | None, by_pvalue: bool
) -> tuple[Array, Array, Array]:
    """The degrees of freedom that a method assumes, and the ν and γ that it leaves.

    =================================  =====================  ==================
    method                             corrects few units     corrects skew
    =================================  =====================  ==================
    no draws, or the draws' spread     no                     no
    normal draws                       no                     for arms, by min-p
    new residuals, with the null       from 3                 no
    bootstrap-t                        from 8                 yes
    =================================  =====================  ==================
    """
    has_stderr, is_normal = observed.has_stderr, isinstance(draws, NormalEstimates)
    is_wild = has_stderr & (isinstance(draws, ResidualDraws) and draws.imposes_null)
    is_bootstrap_t = has_stderr & (not isinstance(draws, NormalEstimates | ResidualDraws | None))
    has_normal_score = (
        is_normal and by_pvalue and observed.pivot is not None and observed.pivot.applies
    )
    df = np.where(has_stderr & (by_pvalue or not is_normal), observed.df, np.inf)
    corrects_units = is_wild & (shape.df >= _FEW_FOR_WILD)
    corrects_units |= is_bootstrap_t & (shape.df >= _FEW_FOR_PAIRS)
    shows_skew = ~(shape.n_events < _FEW_EVENTS) & (_n_units(shape, observed) >= _FEW_FOR_SKEW)
    corrects_skew = (is_bootstrap_t | has_normal_score) & shows_skew
    nu = np.where(corrects_units, df, np.fmin(shape.df, observed.df))
    return df, nu, np.where(corrects_skew, 0.0, np.nan_to_num(shape.skewness))


def _n_units(shape: ErrorShape, observed: Observed) -> Array:
    """Those of the smaller arm, or else ν."""
    pivot = observed.pivot
    return shape.df if pivot is None else np.where(pivot.applies, pivot.n.min(axis=0), shape.df)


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


def _has_few_clusters(family: Family, tested: Array, draws: Draws | None) -> bool:
    if not isinstance(draws, RowDraws | NormalEstimates) or draws.clusters is None:
        return False
    if draws.clusters.size < _FEW_CLUSTERS:
        fault = "has little power" if isinstance(draws, RowDraws) else "rejects too often"
        hypotheses = [member.hypothesis for member in family.members]
        remedies = ["WildBootstrap"] if all(map(has_residuals, hypotheses)) else []
        if all(map(can_permute, hypotheses)):
            remedies.append("a permutation of the clusters (StratifiedPermutation)")
        remedy = (
            f"With fewer than {_FEW_CLUSTERS}, use {' or '.join(remedies)}."
            if remedies
            else f"It needs at least {_FEW_CLUSTERS}."
        )
        warn(
            "few-units",
            f"This bootstrap on {draws.clusters.size} clusters {fault}. {remedy}",
            family.names[tested],
        )
    return draws.clusters.size < _FEW_CLUSTERS


def _warn_of_few_units(family: Family, names: Array, df: Array) -> None:
    if len(names):
        wild_helps = df.min() >= _FEW_FOR_WILD and all(
            has_residuals(member.hypothesis) for member in family.members
        )
        remedy = "Use WestfallYoung with WildBootstrap." if wild_helps else _PERMUTE
        n_units = max(round(df.min()), 1)
        units = "one row or cluster" if n_units == 1 else f"as few as {n_units} rows or clusters"
        warn(
            "few-units",
            f"The standard errors of {listing(names)} rest on {units}, in effect, so their "
            "p-values cannot be trusted. Few treated units, few clusters and rows of high "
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


def _warn_of_skew(names: Array, n_units: Array) -> None:
    if len(names):
        bootstrap_helps = n_units.min() >= _FEW_FOR_SKEW
        remedy = "Use WestfallYoung with a bootstrap of rows or clusters, which corrects for it."
        warn(
            "skewed",
            f"The estimates of {listing(names)} are skewed at this sample size, so their p-values "
            "may be far too small on one side. "
            + (remedy if bootstrap_helps else f"Test their logarithms or ranks. {_PERMUTE}"),
            names,
        )
