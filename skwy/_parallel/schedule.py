"""How the draws are cut into blocks. A block is the consecutive draws that one task handles."""

from collections.abc import Iterator

#: Less work than this, in seconds, is done before a pool of threads would pay.
_WORTH_THREADS = 0.06
#: About the time to draw one row.
_STEP_SECONDS = 3e-9
#: Enough draws in a block to hide Python's share of it.
_MOST_DRAWS = 1024
#: The time of a block of refits: short enough for Ctrl-C, long enough to hide its dispatch.
_BLOCK_SECONDS = 0.15


class Schedule:
    """Blocks of at most `most` draws. Iterating again goes on where the last iteration stopped.

    A batched draw costs at least `steps`, and its blocks are the same for any number of workers, so
    that even the rounding is. Without `steps` draws are refitted, in blocks sized by the clock.
    """

    def __init__(self, n_draws: int, most: int, *, steps: int | None) -> None:
        self.n_draws, self.refits, self.most = n_draws, steps is None, min(most, _MOST_DRAWS)
        self.is_long = steps is None or n_draws * steps * _STEP_SECONDS > _WORTH_THREADS
        if self.is_long and not self.refits:  # several blocks for each worker
            self.most = min(self.most, max(1 << (n_draws // 16).bit_length(), 128))
        self.start, self.size = 0, 1 if self.refits else self.most

    def __iter__(self) -> Iterator[range]:
        while self.n_left:
            block = range(self.start, self.start + min(self.size, self.n_left))
            self.start = block.stop
            yield block

    @property
    def n_left(self) -> int:
        return self.n_draws - self.start

    def observe(self, n_draws: int, seconds: float, n_workers: int) -> None:
        """Take note of how long a block took."""
        per_draw = max(seconds, 1e-6) / n_draws
        self.is_long |= self.n_left > self.size and self.n_left * per_draw > _WORTH_THREADS
        if self.refits:
            fair_share = self.n_left // (2 * n_workers - 1)
            self.size = max(min(int(_BLOCK_SECONDS / per_draw), fair_share, self.most), 1)
