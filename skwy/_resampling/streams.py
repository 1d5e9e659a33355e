"""Numbered draws. What a draw holds depends on the seed, the design and its number alone."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from numbers import Integral

import numpy as np
from sklearn.utils import check_random_state

from skwy._utils.typing import Array, Seed

#: About how many numbers one generator makes. Changing it changes what a seed gives.
_CHUNK = 2**19
_MOST_DRAWS = 1024


def resolve_seed(random_state: Seed) -> int:
    """The integer that all of a fit's draws derive from."""
    if isinstance(random_state, Integral) and int(random_state) >= 0:
        return int(random_state)
    if random_state is None:
        # As in scikit-learn, None means NumPy's global generator, which np.random.seed sets.
        random_state = check_random_state(None)
    if isinstance(random_state, np.random.Generator | np.random.RandomState):
        return int.from_bytes(random_state.bytes(16), "little")
    raise ValueError(
        "random_state must be None, a non-negative integer, a RandomState or a Generator; "
        f"got {random_state!r}."
    )


def generator(seed: int, number: int) -> np.random.Generator:
    return np.random.Generator(np.random.SFC64(np.random.SeedSequence(seed, spawn_key=(number,))))


@dataclass(frozen=True)
class Stream:
    """Random draws, made in chunks that each have a generator of their own."""

    generate: Callable[[np.random.Generator, int], Array]  # (rng, how many draws) -> draws × ...
    width: int  # the numbers in one draw
    n_draws: int
    seed: int
    most: int = _MOST_DRAWS  # in a chunk
    #: The chunk in which the last block ended. Slow hypotheses take it in many small blocks.
    _unfinished: dict[int, Array] = field(default_factory=dict, init=False, compare=False)
    exact = False

    def chunks(self, numbers: range) -> Iterator[Array]:
        size = 1 << (min(max(_CHUNK // max(self.width, 1), 1), self.most).bit_length() - 1)
        for number in range(numbers.start // size, -(-numbers.stop // size)):
            start, stop = max(numbers.start - number * size, 0), numbers.stop - number * size
            if (chunk := self._unfinished.pop(number, None)) is None:
                chunk = self.generate(generator(self.seed, number), size)
            if stop < size:
                self._unfinished.clear()
                self._unfinished[number] = chunk
                yield chunk[start:stop].copy()
            else:
                yield chunk[start:]


@dataclass(frozen=True)
class Enumeration:
    """Every possible draw, once."""

    unrank: Callable[[Array], Array]  # the draws' numbers -> draws × ...
    width: int
    n_draws: int
    exact = True

    def chunks(self, numbers: range) -> Iterator[Array]:
        yield self.unrank(np.arange(numbers.start, numbers.stop))


Source = Stream | Enumeration
