"""Timing, memory, and the registry of benchmarks."""

import gc
import time
import tracemalloc
from collections.abc import Callable
from dataclasses import dataclass

DRAWS = 9999
RACES = {}
GROWING = {}


class Unavailable(Exception):
    """A benchmark's data or peer is missing."""


@dataclass
class Race:
    """skwy against a peer. A peer is a list of calls, one for each setting, and the best counts."""

    work: str
    ours: Callable
    peer_name: str
    peer: list[Callable]
    target: float  # the least ratio of the peer's time to skwy's
    scale: float = 1.0  # the peer's time is multiplied by this, if it makes fewer draws
    note: str = ""


def race(function):
    RACES[function.__name__] = function
    return function


def growing(work):
    """Register a function of `rows`, `hypotheses` and `draws`, with defaults, that gives a fit."""

    def register(function):
        GROWING[work] = function
        return function

    return register


def seconds(*calls, budget=3.0):
    """The best time of each call. They take turns, so that a busy machine slows all alike.

    Each runs at least twice unless it is very slow, so that imports and compilation do not count.
    """
    times = [[] for _ in calls]

    def needs_more(own):
        return (len(own) < 2 and sum(own) < 30) or (sum(own) < budget and len(own) < 50)

    while any(map(needs_more, times)):
        for call, own in zip(calls, times, strict=True):
            turn = len(own)
            while needs_more(own) and sum(own[turn:]) < budget / 6 and len(own) < turn + 10:
                start = time.perf_counter()
                call()
                own.append(time.perf_counter() - start)
    return [min(own) for own in times]


def megabytes(call):
    """The peak of what the call allocates, beyond its input."""
    gc.collect()
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()
