"""Timing, memory, and the registry of benchmarks."""

import gc
import time
import tracemalloc
from collections.abc import Callable
from dataclasses import dataclass

DRAWS = 9999
RACES = {}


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


def seconds(call, budget=3.0):
    """The best of several runs, so that imports and compilation count only in a very long one."""
    times = []
    while (len(times) < 2 and sum(times) < 30) or (sum(times) < budget and len(times) < 50):
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return min(times)


def megabytes(call):
    """The peak of what the call allocates, beyond its input."""
    gc.collect()
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()
