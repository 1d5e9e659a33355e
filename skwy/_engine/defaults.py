"""The resampler for a fit that is given none. Some of the choice waits for the first results."""

import numpy as np

from skwy._data.sample import Sample
from skwy._engine.family import Family, Listed
from skwy._hypotheses.base import Hypothesis
from skwy._hypotheses.callables import BoundCallable
from skwy._parallel.capture import capturing
from skwy._resampling.base import Resampler
from skwy._resampling.multiplier import MultiplierBootstrap
from skwy._resampling.reassignments import StratifiedPermutation
from skwy._resampling.rows import BlockBootstrap, Bootstrap, ClusterBootstrap

#: With discrete data, one shuffle may leave an estimate as it was by chance. So many hardly will.
_TRIAL_SHUFFLES = 10


def default_before_call(hypotheses: Listed, sample: Sample, *, has_clusters: bool) -> Resampler:
    """For hypotheses that do not say that they permute y."""
    known = [h for _, h in hypotheses if isinstance(h, Hypothesis)]
    if not sample.has_rows or any(h._is_fitted for h in known):
        return MultiplierBootstrap()
    return _bootstrap(sample, has_clusters, any(h._is_time_series for h in known))


def default_after_call(chosen: Resampler, family: Family, *, has_clusters: bool) -> Resampler:
    """What replaces a default bootstrap, given what the callables have returned."""
    if isinstance(chosen, Bootstrap | ClusterBootstrap) and _permutes_y(family):
        cluster, _ = chosen._design_columns
        return StratifiedPermutation(cluster=cluster)
    if isinstance(chosen, Bootstrap):
        is_series = any(info.is_time_series for info in family.infos)
        return _bootstrap(family.sample, has_clusters, is_series)
    return chosen


def _bootstrap(sample: Sample, has_clusters: bool, is_series: bool) -> Resampler:
    if has_clusters:
        return ClusterBootstrap()
    return BlockBootstrap() if is_series and not sample.strata else Bootstrap()


def _permutes_y(family: Family) -> bool:
    """Bare p-values need draws that impose the null, and a y of one column suggests which.

    SciPy's t-tests and correlations can be bootstrapped too. They are, beside other estimates, or
    if shuffling y does not move them: it imposes no null on a paired or a one-sample test.
    """
    y = family.sample.y
    if y is None or len(y.names) > 1:
        return False
    if np.isnan(family.observed.null).any():  # so do scores whose chance level is unknown
        return True
    if not family.observed.are_bare_pvalues:
        return False
    bare = [m.hypothesis for m in family.members if m.hypothesis.observed.are_bare_pvalues]
    tests = [h for h in bare if isinstance(h, BoundCallable) and h.can_be_recentred]
    if len(tests) < len(bare):
        return True
    only_pvalues = not np.isnan(family.observed.bare_pvalue[family.observed.estimable]).any()
    return only_pvalues and all(_moves_with_y(test, family.sample) for test in tests)


def _moves_with_y(test: BoundCallable, sample: Sample) -> bool:
    assert sample.y is not None
    observed, rng = test.with_estimates().observed, np.random.default_rng(0)
    is_stuck = observed.estimable
    for _ in range(_TRIAL_SHUFFLES):
        order = rng.permutation(sample.n_rows)
        data = sample.moved(sample.y.names, order)
        try:
            with capturing({}):
                shuffled = BoundCallable(test.function, Sample(*data)).with_estimates().observed
            is_stuck &= np.abs(shuffled.value - observed.value) <= 1e-9 * observed.stderr
        except Exception:  # the draws will fail likewise, and report it
            return True
        if not is_stuck.any():
            return True
    return False
