"""Permutations within strata: at random, or every distinct one."""

from functools import partial

import numpy as np
from numpy.random import Generator
from scipy.special import gammaln

from skwy._data.grouping import Grouping
from skwy._resampling.streams import Enumeration, Source, Stream
from skwy._utils.typing import Array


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
