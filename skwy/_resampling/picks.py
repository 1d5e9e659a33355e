"""The units that the draws of `rows.py` pick. Each scheme gives draws × picks, in their order."""

import numpy as np
from numpy.random import Generator
from scipy import sparse

from skwy._data.grouping import Grouping
from skwy._utils.typing import Array

_SHORT = 2**16


def count_picks(picks: Array, n_units: int, out: Array | None = None) -> Array:
    """How often each draw picks each unit."""
    # A sparse matrix adds up repeated entries, and unlike bincount lets other threads run.
    bounds = np.arange(0, picks.size + 1, picks.shape[1], dtype=picks.dtype)
    entries = np.ones(picks.size, dtype=np.uint8), picks.ravel(), bounds
    return sparse.csr_array(entries, shape=(len(picks), n_units)).toarray(out=out)


def with_replacement(n: int, m: int, rng: Generator, size: int) -> Array:
    """m of n units."""
    if n > _SHORT:
        return _picks_by_run(n, m, rng, size)
    if not has_short_picks(n):
        return rng.integers(n, size=(size, m), dtype=np.int32)
    picks = _short_picks(n, m, rng, size)
    over = np.flatnonzero(picks >= n)
    picks.ravel()[over] = rng.integers(n, size=len(over), dtype=np.int32)
    return picks


def counts_with_replacement(n: int, rng: Generator, size: int) -> Array:
    """The counts of ``with_replacement(n, n, rng, size)``, where it has short picks.

    It is quicker, since only the number of each draw's picks that overshoot has to be found.
    """
    counts = count_picks(_short_picks(n, n, rng, size), (_SHORT - 1) // (_SHORT // n) + 1)
    bounds = np.append(0, counts[:, n:].sum(axis=1).cumsum()).astype(np.int32)
    again = rng.integers(n, size=bounds[-1], dtype=np.int32)
    entries = np.ones(len(again), dtype=np.uint8), again, bounds
    return counts[:, :n] + sparse.csr_array(entries, shape=(size, n)).toarray()


def has_short_picks(n: int) -> bool:
    """Whether sixteen bits make a pick, which is twice as fast while few of them overshoot n."""
    return 2**10 < n <= 2**14


def _short_picks(n: int, m: int, rng: Generator, size: int) -> Array:
    """Those that are n or more must be made again."""
    words = _short_words(rng, size * m).reshape(size, m)
    return (words // np.uint16(_SHORT // n)).astype(np.int32)


def _short_words(rng: Generator, count: int) -> Array:
    return rng.bit_generator.random_raw(count // 4 + 1).view(np.uint16)[:count]


def _picks_by_run(n: int, m: int, rng: Generator, size: int) -> Array:
    picks = np.empty((size, m), dtype=np.int32)
    # Picks that are split among runs of units first can later be counted within the cache, and
    # a full run takes just 16 random bits a pick.
    starts = np.arange(0, n, _SHORT, dtype=np.int32)
    lengths = np.minimum(n - starts, _SHORT)
    for draw in picks:
        parts = np.split(draw, rng.multinomial(m, lengths / n).cumsum()[:-1])
        for part, start, length in zip(parts, starts, lengths, strict=True):
            if length == _SHORT:
                within = _short_words(rng, len(part))
            else:
                within = rng.integers(length, size=len(part), dtype=np.uint16)
            np.add(within, start, out=part)
    return picks


def within_strata(strata: Grouping, rng: Generator, size: int) -> Array:
    """For each unit, one of its stratum."""
    offsets = rng.random((size, len(strata.codes))) * strata.counts[strata.codes]
    return strata.order[strata.starts[strata.codes] + offsets.astype(np.intp)]


def without_replacement(n: int, m: int, rng: Generator, size: int) -> Array:
    """m of n units, in their own order."""
    return np.sort([rng.choice(n, m, replace=False, shuffle=False) for _ in range(size)], axis=1)


def fixed_blocks(n: int, length: int, n_starts: int, rng: Generator, size: int) -> Array:
    starts = rng.integers(n_starts, size=(size, -(-n // length), 1))
    return (starts + np.arange(length)).reshape(size, -1)[:, :n] % n


def geometric_blocks(n: int, length: int, rng: Generator, size: int) -> Array:
    position = np.arange(n)
    begun = np.maximum.accumulate((rng.random((size, n)) < 1 / length) * position, axis=1)
    starts = np.take_along_axis(rng.integers(n, size=(size, n)), begun, axis=1)
    return (starts + position - begun) % n
