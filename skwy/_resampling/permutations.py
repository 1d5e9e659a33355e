"""Permutations within strata: at random, or every distinct one."""

from functools import partial

import numpy as np
from numpy.random import Generator
from scipy.special import gammaln

from skwy._data.grouping import Grouping
from skwy._resampling.streams import Enumeration, Source, Stream
from skwy._utils.typing import Array

#: From so many units on, `_splits` is quicker than shuffling. It is part of what a seed gives.
_LEAST_TO_SPLIT = 4096


def permutations(values: Array, strata: Grouping, n_resamples: int, seed: int) -> Source:
    """Permutations within strata: one for each distinct order of `values`, if those are few.

    A draw gives each unit a donor of values. Many units with only two values share two donors.
    """
    alike = Grouping.crossing([strata.codes, values])
    log_ways = gammaln(strata.counts + 1) - np.bincount(
        strata.codes[alike.first], gammaln(alike.counts + 1)
    )
    if log_ways.sum() > np.log(n_resamples + 0.5):
        is_split = strata.size == 1 and alike.size == 2 and len(values) >= _LEAST_TO_SPLIT
        generate = partial(_splits, alike) if is_split else partial(_shuffles, strata)
        return Stream(generate, len(values), n_resamples, seed)
    ways = np.exp(log_ways).round().astype(np.int64)
    return Enumeration(partial(_nth_shuffle, values, strata, ways), len(values), int(ways.prod()))


def _shuffles(strata: Grouping, rng: Generator, size: int) -> Array:
    n = len(strata.codes)
    if strata.size == 1:
        orders = np.tile(np.arange(n), (size, 1))
        return rng.permuted(orders, axis=1, out=orders)
    orders = np.empty((size, n), dtype=np.intp)
    orders[:, strata.order] = np.argsort(2 * strata.codes + rng.random((size, n)), axis=1)
    return orders


def _splits(alike: Grouping, rng: Generator, size: int) -> Array:
    """Random splits into two groups of the sizes in `alike`, at one random byte a unit.

    Each unit tosses a coin, and then random members of the group that is too large change
    sides. No step tells one unit from another, so all splits are equally likely.
    """
    n, n_second = len(alike.codes), alike.counts[1]
    coins = np.frombuffer(rng.bytes(size * n), np.uint8).reshape(size, n)
    are_second = coins < 256 * int(n_second) // n
    for draw in are_second:
        excess = np.count_nonzero(draw) - n_second
        too_many = np.flatnonzero(draw if excess > 0 else ~draw)
        draw[rng.choice(too_many, abs(excess), replace=False, shuffle=False)] = excess < 0
    # The first unit, number 0, is of the first group.
    return are_second * alike.first[1].astype(np.min_scalar_type(-n))


def _nth_shuffle(values: Array, strata: Grouping, ways: Array, numbers: Array) -> Array:
    orders = np.tile(np.arange(len(values)), (len(numbers), 1))
    for stratum in np.flatnonzero(ways > 1):
        members = np.flatnonzero(strata.codes == stratum)
        numbers, in_stratum = np.divmod(numbers, ways[stratum])
        orders[:, members] = members[
            _nth_order(Grouping(values[members]), ways[stratum], in_stratum)
        ]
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
