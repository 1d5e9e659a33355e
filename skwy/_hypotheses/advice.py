"""Which resamplers a message may recommend, so that its advice is not refused in turn."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from skwy.exceptions import DesignError

if TYPE_CHECKING:
    from skwy._hypotheses.base import BoundHypothesis


def resamplers_of_rows(hypotheses: Sequence[BoundHypothesis], *, clustered: bool = False) -> str:
    """Those that suit all the hypotheses, among the ones that need only refit them."""
    if not all(map(_can_recentre, hypotheses)):
        return "StratifiedPermutation"
    if any(h.info.is_time_series for h in hypotheses):
        return "BlockBootstrap"
    clustered = clustered or any(h.info.uses_clusters for h in hypotheses)
    bootstrap = "ClusterBootstrap" if clustered else "Bootstrap"
    if all(map(can_permute, hypotheses)):
        return f"{bootstrap} or StratifiedPermutation"
    return bootstrap


def can_permute(hypothesis: BoundHypothesis) -> bool:
    """Whether its null is that of no effect of some column, which a permutation imposes."""
    info = hypothesis.info
    is_shifted = info.shifted_null or np.nan_to_num(hypothesis.observed.null).any()
    return not (info.needs_bootstrap or info.terms == {} or is_shifted)


def has_residuals(hypothesis: BoundHypothesis) -> bool:
    """Whether WildBootstrap can serve it. This reads the rows, so ask only for a message."""
    try:
        hypothesis.residuals()
    except DesignError:
        return False
    return True


def _can_recentre(hypothesis: BoundHypothesis) -> bool:
    """Whether it has the estimates and the nulls that a bootstrap of rows needs."""
    observed = hypothesis.observed
    if observed.are_bare_pvalues:
        return False
    return bool(observed.distribution.has_estimate.all() and not np.isnan(observed.null).any())
