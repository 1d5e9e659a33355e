"""Westfall and Young's (1993) algorithm 2.8, on scores for which larger is more extreme.

Hypotheses are in their observed order, most extreme first. Romano and Wolf's procedure is the same
with t statistics for scores.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from skwy._utils.arrays import CACHE, chunks
from skwy._utils.typing import Array

#: A draw this close to the data ties with it. Scores have no units, so neither has this.
TIE = 1e-8


class Marks(NamedTuple):
    """The scores that draws are counted against, one for each hypothesis."""

    observed: Array
    nominal: Array  # where p* = alpha
    far: Array  # where p* is far below Bonferroni's level


class Counts(NamedTuple):
    """For each hypothesis, the number of draws in which ..."""

    family: Array  # the maximum over the family, or what is left of it, reaches the observed score
    own: Array  # its own score does
    nominal: Array  # its own score reaches the nominal mark
    far: Array  # its own score reaches the far mark


def allow_ties(score: Array) -> Array:
    """Lower the observed scores, so that rounding cannot split an exact tie."""
    return score - TIE * np.where(np.isfinite(score), np.maximum(np.abs(score), 1.0), 0.0)


def count(
    scores: Callable[[slice], Array], n_draws: int, marks: Marks, stepdown: bool
) -> tuple[Counts, Array]:
    """Count a block of draws, and give the largest score of each.

    `scores(run)` gives hypotheses × draws for a run of hypotheses that fits the cache.
    """
    size = len(marks.observed)
    counts = Counts(*np.zeros((len(Counts._fields), size), dtype=np.int64))
    below = np.full(n_draws, -np.inf)  # the maximum over the hypotheses after the run
    one_nominal = size and (marks.nominal == marks.nominal[0]).all()  # which is quicker to compare
    with np.errstate():
        # A buffer longer than a row would have NumPy copy the marks that it broadcasts.
        np.setbufsize(min(max(n_draws // 16, 1) * 16, 8192))
        for run in reversed(list(chunks(size, CACHE // max(n_draws, 1)))):
            tile = scores(run)
            top = tile.max(axis=0)
            counts.own[run] = _reaching(tile, marks.observed[run])
            counts.nominal[run] = _reaching(tile, marks.nominal[slice(1) if one_nominal else run])
            far = np.flatnonzero(top >= marks.far[run].min())
            if len(far):
                counts.far[run] = _reaching(tile.take(far, axis=1), marks.far[run])
            if stepdown:
                counts.family[run] = _successive_maxima(tile, top, below, marks.observed[run])
            np.maximum(below, top, out=below)
    if not stepdown:
        counts.family[:] = n_draws - np.searchsorted(np.sort(below), marks.observed)
    return counts, below


def pvalues_from(counts: Array, n_draws: int, *, plus_one: bool, exact: bool = False) -> Array:
    if not plus_one:
        return counts / n_draws
    # An enumeration holds the data already, unless its draws do not impose the null.
    return np.maximum(counts, 1) / n_draws if exact else (counts + 1) / (n_draws + 1)


def in_order(raw: Array, order: Array, size: int) -> Array:
    """Adjusted values from raw ones in the observed order: a running maximum, put back in place."""
    adjusted = np.full(size, np.nan)
    adjusted[order] = np.maximum.accumulate(raw)
    return adjusted


def adjust_by_draws(observed: Array, draws: Array, *, stepdown: bool, plus_one: bool) -> Array:
    """The whole procedure on scores in any order. `draws` is draws × hypotheses."""
    order = np.argsort(-observed, kind="stable")[: np.count_nonzero(~np.isnan(observed))]
    never = np.full(len(order), np.inf)
    marks = Marks(allow_ties(observed[order]), never, never)
    counts, _ = count(lambda run: draws.T[order[run]], len(draws), marks, stepdown)
    return in_order(
        pvalues_from(counts.family, len(draws), plus_one=plus_one), order, len(observed)
    )


def critical_extreme(extremes: Array, alpha: float, *, plus_one: bool) -> float:
    """The score above which the single-step test rejects."""
    allowed = int(alpha * (len(extremes) + plus_one) + 1e-9) - plus_one
    return float(np.sort(extremes)[::-1][allowed]) if 0 <= allowed < len(extremes) else np.inf


def _successive_maxima(tile: Array, top: Array, below: Array, observed: Array) -> Array | int:
    """Count the draws whose maximum from each position onward reaches its observed score."""
    always = below >= observed.max()
    if always.all():
        return len(always)
    # The plain maxima settle most draws. Only the rest need the slow running maximum.
    open_ = np.flatnonzero(~always & (np.maximum(top, below) >= observed.min()))
    maxima = np.maximum(tile.take(open_, axis=1), below[open_])
    if len(open_) < 128:
        np.maximum.accumulate(maxima[::-1], axis=0, out=maxima[::-1])
    else:  # the same, but on long rows several times as fast
        for later, row in pairwise(maxima[::-1]):
            np.maximum(later, row, out=row)
    return np.count_nonzero(always) + _reaching(maxima, observed)


def _reaching(tile: Array, marks: Array) -> Array:
    """Count by bits, which is several times as fast as a sum of booleans along an axis."""
    bits = np.packbits(tile >= marks[:, None], axis=1)
    if bits.shape[1] % 8 == 0 and bits.flags.c_contiguous:
        bits = bits.view(np.uint64)
    return np.bitwise_count(bits).sum(axis=1, dtype=np.int64)
