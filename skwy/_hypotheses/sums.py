"""Weighted sums for a whole block of draws, in as few matrix products as pay."""

from collections.abc import Callable, Sequence
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from skwy._data.grouping import Grouping
from skwy._utils.arrays import CACHE, chunks
from skwy._utils.typing import Array

T = TypeVar("T")

#: Reading a column of the block costs about as much as multiplying it by this many features.
_READING = 40


class Request(NamedTuple):
    """Asks for ``block[:, units] @ features.T``. No unit is listed twice."""

    units: Array
    features: Array

    @classmethod
    def summing(cls, units: Array, features: Array) -> "Request":
        """From features whose units may repeat."""
        grouping = Grouping(units)
        if grouping.size == len(units):
            return cls(units, features)
        return cls(units[grouping.first], grouping.sum(features))


class Part(NamedTuple, Generic[T]):
    """Some sums, and how to finish a result from them and the block."""

    requests: Sequence[Request]
    finish: Callable[[list[Array], Array], T]


def evaluator(parts: Sequence[Part[T]]) -> Callable[[Array], list[T]]:
    """A function from a block to the result of each part."""
    sums = Sums([request for part in parts for request in part.requests])
    finishes = [(len(part.requests), part.finish) for part in parts]

    def evaluate(block: Array) -> list[T]:
        totals = iter(sums(block))
        return [finish([next(totals) for _ in range(n)], block) for n, finish in finishes]

    return evaluate


class Sums:
    """Requests on much the same units share one product, padded with zeros."""

    def __init__(self, requests: Sequence[Request]) -> None:
        n_units = 1 + max((request.units.max(initial=0) for request in requests), default=0)
        stacks: list[_Stack] = []
        self._places = []
        for request in requests:
            recent = range(max(len(stacks) - 16, 0), len(stacks))
            number = next((i for i in recent if stacks[i].gains_from(request)), len(stacks))
            if number == len(stacks):
                stacks.append(_Stack(n_units))
            self._places.append((number, stacks[number].add(request)))
        self._stacked = [stack.merged() for stack in stacks]

    def __call__(self, block: Array) -> list[Array]:
        totals = [_product(block, request) for request in self._stacked]
        return [totals[number][:, columns] for number, columns in self._places]


class _Stack:
    def __init__(self, n_units: int) -> None:
        self.covered = np.zeros(n_units, dtype=bool)
        self.requests: list[Request] = []
        self.height = self.width = 0

    def gains_from(self, request: Request) -> bool:
        width, height = request.features.shape
        union = self.height + height - np.count_nonzero(self.covered[request.units])
        apart = self.height * (self.width + _READING) + height * (width + _READING)
        return union * (self.width + width + _READING) < apart

    def add(self, request: Request) -> slice:
        self.covered[request.units] = True
        self.requests.append(request)
        self.height = int(np.count_nonzero(self.covered))
        self.width += len(request.features)
        return slice(self.width - len(request.features), self.width)

    def merged(self) -> Request:
        if len(self.requests) == 1:
            return self.requests[0]
        features, place = np.zeros((self.width, self.height)), self.covered.cumsum() - 1
        start = 0
        for units, own in self.requests:
            features[start : start + len(own), place[units]] = own
            start += len(own)
        return Request(np.flatnonzero(self.covered), features)


def _product(block: Array, request: Request) -> Array:
    """In tiles, so that the block is never held as floats outside the cache."""
    totals = np.zeros((len(block), len(request.features)))
    height = min(len(block), 128)
    for columns in chunks(len(request.units), CACHE // 2 // height):
        units, features = request.units[columns], request.features[:, columns].T
        is_run = (np.diff(units) == 1).all()
        for draws in chunks(len(block), height):
            rows = block[draws]
            tile = rows[:, units[0] : units[-1] + 1] if is_run else rows.take(units, 1, mode="wrap")
            totals[draws] += tile.astype(float, copy=False) @ features
    return totals
