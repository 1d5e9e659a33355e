"""The random numbers of each scheme. A function of `(rng, size)` gives `size` draws."""

from functools import partial

import numpy as np
from scipy.special import gammaln

from skwy._data.grouping import Grouping
from skwy._resampling.sources import Enumeration, Source, Stream
from skwy._utils.typing import Array

Generator = np.random.Generator

_RUN = 2**16
_GOLDEN = (1 + np.sqrt(5)) / 2
_WEBB = np.sqrt([0.5, 1.0, 1.5]).repeat(2) * np.tile([1, -1], 3)


def with_replacement(n: int, m: int, rng: Generator, size: int) -> Array:
    """m of n units."""
    if n > _RUN:
        return _picks_by_run(n, m, rng, size)
    if not 2**10 < n <= 2**14:
        return rng.integers(n, size=(size, m), dtype=np.int32)
    # Sixteen bits make a pick, which is twice as fast. The few that overshoot are made again.
    picks = (_short_words(rng, size * m) // np.uint16(_RUN // n)).astype(np.int32)
    over = np.flatnonzero(picks >= n)
    picks[over] = rng.integers(n, size=len(over), dtype=np.int32)
    return picks.reshape(size, m)


def _short_words(rng: Generator, count: int) -> Array:
    return rng.bit_generator.random_raw(count // 4 + 1).view(np.uint16)[:count]


def _picks_by_run(n: int, m: int, rng: Generator, size: int) -> Array:
    picks = np.empty((size, m), dtype=np.int32)
    # Picks that are split among runs of units first can later be counted within the cache, and
    # a full run takes just 16 random bits a pick.
    starts = np.arange(0, n, _RUN, dtype=np.int32)
    lengths = np.minimum(n - starts, _RUN)
    for draw in picks:
        parts = np.split(draw, rng.multinomial(m, lengths / n).cumsum()[:-1])
        for part, start, length in zip(parts, starts, lengths, strict=True):
            if length == _RUN:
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


def rademacher(n: int, rng: Generator, size: int) -> Array:
    packed = np.frombuffer(rng.bytes(size * n // 8 + 1), dtype=np.uint8)
    return 1 - 2 * np.unpackbits(packed, count=size * n).view(np.int8).reshape(size, n)


def mammen(n: int, rng: Generator, size: int) -> Array:
    return np.where(rng.random((size, n)) < (_GOLDEN - 1) / np.sqrt(5), _GOLDEN, 1 - _GOLDEN)


def webb(n: int, rng: Generator, size: int) -> Array:
    return _WEBB[rng.integers(6, size=(size, n))]


def normal(shape: tuple[int, ...], rng: Generator, size: int) -> Array:
    return rng.standard_normal((size, *shape))


def donors_and_spares(n: int, rng: Generator, size: int) -> Array:
    return rng.random((size, 2, n))


def signs(n: int, n_resamples: int, seed: int) -> Source:
    """Patterns of ±1: all of them if they are few enough."""
    if n < int(n_resamples).bit_length():
        return Enumeration(partial(_nth_signs, n), n, 2**n)
    return Stream(partial(rademacher, n), n, n_resamples, seed)


def permutations(values: Array, strata: Grouping, n_resamples: int, seed: int) -> Source:
    """Permutations within strata: one for each distinct order of `values`, if those are few."""
    alike = Grouping.crossing([strata.codes, values])
    log_ways = gammaln(strata.counts + 1) - np.bincount(
        strata.codes[alike.first], gammaln(alike.counts + 1)
    )
    if log_ways.sum() > np.log(n_resamples + 0.5):
        return Stream(partial(_shuffles, strata), len(values), n_resamples, seed)
    ways = np.exp(log_ways).round().astype(np.int64)
    return Enumeration(partial(_nth_shuffle, values, strata, ways), len(values), int(ways.prod()))


def _nth_signs(n: int, numbers: Array) -> Array:
    return (1 - 2 * (numbers[:, None] >> np.arange(n) & 1)).astype(np.int8)


def _shuffles(strata: Grouping, rng: Generator, size: int) -> Array:
    n = len(strata.codes)
    if strata.size == 1:
        orders = np.tile(np.arange(n), (size, 1))
        return rng.permuted(orders, axis=1, out=orders)
    orders = np.empty((size, n), dtype=np.intp)
    orders[:, strata.order] = np.argsort(2 * strata.codes + rng.random((size, n)), axis=1)
    return orders


def _nth_shuffle(values: Array, strata: Grouping, ways: Array, numbers: Array) -> Array:
    orders = np.tile(np.arange(len(values)), (len(numbers), 1))
    for stratum in np.flatnonzero(ways > 1):
        members = np.flatnonzero(strata.codes == stratum)
        numbers, own = np.divmod(numbers, ways[stratum])
        orders[:, members] = members[_nth_order(Grouping(values[members]), ways[stratum], own)]
    return orders


def _nth_order(alike: Grouping, n_orders: int, numbers: Array) -> Array:
    """The orders of a multiset with the given lexicographic ranks."""
    n, draws = len(alike.codes), np.arange(len(numbers))
    left = np.tile(alike.counts, (len(numbers), 1))
    completions = np.full(len(numbers), n_orders)
    orders = np.empty((len(numbers), n), dtype=np.intp)
    for position in range(n):
        starting_with = completions[:, None] * left // (n - position)
        before = starting_with.cumsum(axis=1) - starting_with
        value = (before <= numbers[:, None]).sum(axis=1) - 1
        numbers, completions = numbers - before[draws, value], starting_with[draws, value]
        left[draws, value] -= 1
        orders[:, position] = alike.order[alike.starts[value] + left[draws, value]]
    return orders
