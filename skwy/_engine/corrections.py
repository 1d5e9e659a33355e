"""The observed tests as they are compared with each kind of draw, and the intervals that follow.

`pvalues_` stays the model's own. A correction changes only how the data rank among the draws.
"""

from dataclasses import replace

import numpy as np

from skwy._procedures.distributions import replace_where
from skwy._procedures.saddlepoint import without_saddlepoints
from skwy._procedures.skewness import SkewedT
from skwy._procedures.statistics import Observed
from skwy._resampling.base import Draws
from skwy._resampling.multiplier import NormalEstimates
from skwy._resampling.reassignments import Permutations
from skwy._resampling.residuals import ResidualDraws
from skwy._utils.typing import Array


def as_tested(observed: Observed, draws: Draws, *, corrects_skew: bool) -> Observed:
    if isinstance(draws, Permutations):
        return observed
    observed = without_saddlepoints(observed)
    if isinstance(draws, NormalEstimates):
        observed = with_normal_scores(observed) if corrects_skew else observed
        return replace(observed, distribution=draws.reference(observed.distribution))
    is_bootstrap_t = not draws.imposes_null and not isinstance(draws, ResidualDraws)
    return _with_balanced_tails(observed) if corrects_skew and is_bootstrap_t else observed


def with_normal_scores(observed: Observed) -> Observed:
    """Normal draws have no skew, so for arms z, which has none either, takes the place of t."""
    if observed.pivot is None:
        return observed
    pivot, estimates = observed.pivot, observed.estimates
    with np.errstate(all="ignore"):
        z = pivot.z(pivot.null)
        # The null is moved to where (value - null) / stderr is z. Draws stay centred at the value.
        moved = observed.value - z * estimates.stderr[0]
    applies = pivot.applies & np.isfinite(z) & observed.estimable
    null = np.where(applies, moved, observed.null)
    estimates = estimates._replace(df=np.where(applies, np.inf, estimates.df))
    return replace(observed, null=null, estimates=estimates, skew_correction="normal score")


def _with_balanced_tails(observed: Observed) -> Observed:
    if observed.pivot is None or not (gamma := observed.pivot.pooled_skewness).any():
        return observed
    balanced = SkewedT(observed.distribution.side, gamma)
    distribution = replace_where(observed.distribution, observed.pivot.applies, balanced)
    return replace(observed, distribution=distribution, skew_correction="balanced tails")


def invert(tested: Observed, critical: Array) -> tuple[Array, Array]:
    """The nulls whose scores are at most `critical`: usually estimate ± critical × stderr."""
    estimate = tested.estimate
    stderr = tested.stderr
    pivot = tested.pivot
    side = tested.distribution.side
    with np.errstate(all="ignore"):
        margin = np.where(stderr == 0, 0.0, critical * stderr)
        ends = np.array([estimate - margin, estimate + margin])
        if pivot is not None and (tested.has_lifts or tested.skew_correction):
            gamma, ratio = pivot.pooled_skewness, tested.stderr_ratio
            statistic = {
                None: lambda null: pivot.t(null) / ratio,
                "normal score": pivot.z,
                "balanced tails": lambda null: SkewedT(side, gamma).balanced(pivot.t(null)),
            }[tested.skew_correction]
            inverted = [pivot.invert(statistic, critical, direction) for direction in (-1, 1)]
            ends = np.where(pivot.applies & (critical > 0), inverted, ends)
            side = np.where(pivot.baseline < 0, -side, side)  # that of the lift
    return np.where(side < 0, -np.inf, ends[0]), np.where(side > 0, np.inf, ends[1])
