"""Progress on standard error: a bar with tqdm, and a line every tenth without."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def progress(total: int) -> Iterator[Callable[[int], object]]:
    """Gives a function to call with each number of finished draws."""
    try:
        from tqdm import tqdm
    except ImportError:
        yield _Lines(total)
        return
    with tqdm(total=total, unit="draw", desc="Resampling") as bar:
        yield bar.update


class _Lines:
    def __init__(self, total: int) -> None:
        self.total, self.done = total, 0

    def __call__(self, finished: int) -> None:
        before, self.done = self.done, self.done + finished
        if 10 * self.done // self.total > 10 * before // self.total:
            share = self.done / self.total
            print(
                f"Resampling: {share:.0%}, {self.done}/{self.total} draws",
                file=sys.stderr,
                flush=True,
            )
