"""The draws' spread as a missing standard error, and their mean as a missing null."""

from dataclasses import replace

import numpy as np

from skwy._engine.family import Family
from skwy._procedures.statistics import Estimates, Observed, mean_and_spread
from skwy._resampling.base import Draws
from skwy._utils.typing import Array

#: Stands for a standard error of 0 where the statistic is to be 0, and not 0/0.
_TINY = np.finfo(float).tiny


def studentize_by_draws(
    observed: Observed, estimates: Estimates, active: Array, family: Family, draws: Draws
) -> tuple[Observed, Estimates, Array]:
    """The completed data and draws, and the draws' centre.

    An estimate that never varies has no test, unless its hypothesis says that it can tie, as a
    median can. Then it is a tie if it equals the null, and under a bootstrap certain if not, unless
    it has a standard error standing by.
    """
    values = estimates.value
    if draws.imposes_null and not draws.source.exact:
        # The data are one more null draw, and leaving them out would make the test inexact.
        values = np.vstack([observed.value, values])
    mean, spread = mean_and_spread(np.where(active, values, 0.0))
    null = np.where(np.isnan(observed.null) & active, mean, observed.null)
    is_steady, is_tie = (spread == 0) & _can_tie(family), observed.value == null
    standby = observed.estimates.stderr[0] / draws.deviation_scale
    spread = np.where(is_steady & ~is_tie & (standby > 0), standby, spread)
    is_certain = (spread == 0) & is_steady & ~is_tie & (not draws.imposes_null)
    spread = np.where(
        spread > 0, spread, np.where((is_steady & is_tie) | is_certain, _TINY, np.nan)
    )
    lacking = active & ~observed.has_stderr

    def completed(given: Estimates, stderr: Array) -> Estimates:
        df = np.where(lacking, np.inf, given.df)
        return given._replace(stderr=np.where(lacking, stderr, given.stderr), df=df)

    of_data = completed(
        observed.estimates, np.where(is_certain, 0.0, spread * draws.deviation_scale)
    )
    estimates = completed(estimates, spread * draws.statistic_scale)  # which counting undoes
    # Draws are centred at their own mean, but the bias of subsamples is part of what they show.
    centre = np.where(lacking & (not draws.are_subsamples), mean, observed.value)
    if is_certain.any():  # they differ by rounding at most
        estimates = estimates._replace(value=np.where(is_certain, centre, estimates.value))
    observed = replace(
        observed, estimates=of_data, null=null, has_stderr=observed.has_stderr | active
    )
    return observed, estimates, null if draws.imposes_null else centre


def _can_tie(family: Family) -> Array:
    can_tie = family.repeat([info.can_tie for info in family.infos])
    for member, info in zip(family.members, family.infos, strict=True):
        can_tie[member.positions][list(info.reasons)] = False  # such as a constant column
    return can_tie
