"""Callables that the draws show to be other than their author meant."""

import numpy as np

from skwy._engine.evaluation import RefitNotes
from skwy._engine.family import Family
from skwy._hypotheses.callables import BoundCallable
from skwy._resampling.base import Draws
from skwy._utils.checks import listing
from skwy._utils.warnings import warn
from skwy.exceptions import DesignError

#: With fewer draws, a discrete statistic may stay as it is by chance.
_ENOUGH_TO_VARY = 15
#: A p-value is above 0.8 in at least a fifth of null draws. If its standard error is three times
#: too small, it still is in one of 15, and so in one of 90 draws but for a chance of 0.002.
_ENOUGH_FOR_RANGE, _LARGE_PVALUE = 90, 0.8


def check_refits(family: Family, draws: Draws, notes: RefitNotes, n_draws: int) -> None:
    unchanged: list[str] = []
    scores: list[str] = []
    for member in family.members:
        observed, names = member.hypothesis.observed, family.names[member.positions]
        is_refitted = member.positions.start in notes.ranges and observed.estimable.any()
        if not is_refitted or not isinstance(member.hypothesis, BoundCallable):
            continue
        least, greatest = notes.ranges[member.positions.start]
        is_same = (least == observed.value) & (greatest == observed.value)
        if is_same[observed.estimable].all():
            if n_draws >= _ENOUGH_TO_VARY and not member.hypothesis.info.can_tie:
                unchanged.extend(names[observed.estimable])
        elif observed.are_bare_pvalues and n_draws >= _ENOUGH_FOR_RANGE and not draws.source.exact:
            smallest_p, largest_p = np.exp(-greatest), np.exp(-least)
            # An accuracy may always be large, and is then largest for the real data.
            is_top = (smallest_p > 0.5) & (observed.pvalue > largest_p)
            is_bare = observed.estimates.as_reported(observed.value[None])[0] == observed.pvalue
            scores.extend(names[is_bare & ~is_same & ((largest_p < _LARGE_PVALUE) | is_top)])
    if unchanged:
        message = (
            f"{listing(unchanged)} gave the same result in every draw. A hypothesis must compute "
            "it from its arguments (X, y), and not from a frame or a fit made outside it"
        )
        if not draws.imposes_null:
            raise DesignError(f"{message}.")
        warn(
            "unchanged", f"{message}, and the draws must change a column that it reads.", unchanged
        )
    if scores:
        warn(
            "not-a-pvalue",
            f"A bare number is read as a p-value, but over the null draws {listing(scores)} are "
            "far from uniform, as a score would be. For a score of which more is better, return "
            "Estimate(score, null=None, alternative='greater').",
            scores,
        )
