"""Run a task over spans of draws, through joblib."""

import os
from collections.abc import Callable, Iterator
from concurrent.futures.process import BrokenProcessPool
from contextlib import AbstractContextManager, ExitStack, nullcontext
from dataclasses import dataclass
from numbers import Integral
from time import perf_counter
from typing import Any, TypeVar

import joblib
import sklearn
from joblib.parallel import get_active_backend

from skwy._engine import parcels
from skwy._engine.progress import progress
from skwy._engine.thread_limits import thread_limit
from skwy.exceptions import ResamplingError

T = TypeVar("T")

#: Less work than this, in seconds, is done before a pool of threads would pay.
_WORTH_THREADS = 0.06
#: About the time to draw one row.
_STEP_SECONDS = 3e-9
#: Enough draws in a span to hide Python's share of it.
_MOST_DRAWS = 1024
#: How long a span of refits should take: short enough for Ctrl-C, long enough to hide its dispatch.
_SPAN_SECONDS = 0.15


class Schedule:
    """Spans of at most `most` draws.

    A batched draw costs at least `steps`, and its spans are the same for any number of workers, so
    that even the rounding is. Without `steps` draws are refitted, in spans sized by the clock.
    """

    def __init__(self, n_draws: int, most: int, *, steps: int | None) -> None:
        self.n_draws, self.refits, self.most = n_draws, steps is None, min(most, _MOST_DRAWS)
        self.is_long = n_draws * (steps or 0) * _STEP_SECONDS > _WORTH_THREADS
        if self.is_long:  # several spans for each worker
            self.most = min(self.most, max(1 << (n_draws // 16).bit_length(), 128))
        self.start, self.size, self.n_workers = 0, 1 if self.refits else self.most, 1

    def __iter__(self) -> Iterator[range]:
        while self.start < self.n_draws:
            span = range(self.start, min(self.start + self.size, self.n_draws))
            self.start = span.stop
            yield span

    def observe(self, n_draws: int, seconds: float) -> None:
        if self.refits:
            fair_share = (self.n_draws - self.start) // (2 * self.n_workers - 1)
            timely = int(n_draws * _SPAN_SECONDS / max(seconds, 1e-6))
            self.size = max(min(timely, fair_share, self.most), 1)


@dataclass(frozen=True)
class Workers:
    n_jobs: int | None
    verbose: bool

    def __post_init__(self) -> None:
        if self.n_jobs is not None and (not isinstance(self.n_jobs, Integral) or self.n_jobs == 0):
            raise ValueError(f"n_jobs must be None or a non-zero integer; got {self.n_jobs!r}.")

    def reserve(self) -> AbstractContextManager:
        """Keep BLAS to one thread before the workers start, or its idle ones spin beside them."""
        return thread_limit(1) if joblib.effective_n_jobs(self.n_jobs) > 1 else nullcontext()

    def run(
        self, task: Callable[[range], T], schedule: Schedule, fold: Callable[[T], object]
    ) -> None:
        """Pass each span's result to `fold`, in order."""
        prefer = "processes" if schedule.refits else "threads"
        backend = get_active_backend(prefer=prefer)[0]
        n_workers, n_threads = self._share_cores(backend)
        schedule.n_workers = n_workers
        with progress(schedule.n_draws, self.verbose) as advance:

            def finish(result: T, n_draws: int, seconds: float) -> None:
                fold(result)
                schedule.observe(n_draws, seconds)
                advance(n_draws)

            timed = _Timed(task, n_threads, sklearn.get_config())
            may_stay = getattr(backend, "uses_threads", False) and not (
                schedule.refits or schedule.is_long
            )
            for span in schedule if n_workers == 1 or may_stay else []:
                result, n_draws, seconds = timed(span)
                finish(result, n_draws, seconds)
                left = (schedule.n_draws - span.stop) / n_draws
                if n_workers > 1 and left > 1 and left * seconds > _WORTH_THREADS:
                    break
            if schedule.start < schedule.n_draws:
                _in_parallel(timed, schedule, finish, backend, prefer)

    def _share_cores(self, backend: Any) -> tuple[int, int | None]:
        """The number of workers, and the threads that each may use; None for no new limit."""
        n_workers = joblib.effective_n_jobs(self.n_jobs)
        if hasattr(backend, "client"):  # Dask runs a task on each of its cores
            return n_workers, 1
        if backend.nesting_level:  # inside another pool, whose processes are told their share
            share = os.environ.get("OMP_NUM_THREADS", "")
            cores = int(share) if share.isdigit() else 1
            cores = max(min(cores, joblib.cpu_count() // 2), 1)
        elif n_workers == 1:
            return 1, None
        else:
            cores = joblib.cpu_count()
        n_workers = min(n_workers, cores)
        return n_workers, cores // n_workers


@dataclass(frozen=True)
class _Timed:
    task: Callable[[range], Any]
    n_threads: int | None
    config: dict[str, Any]  # scikit-learn's, which belongs to a thread

    def __call__(self, span: range) -> tuple[Any, int, float]:
        limit = nullcontext() if self.n_threads is None else thread_limit(self.n_threads)
        with limit, sklearn.config_context(**self.config):
            start = perf_counter()
            return self.task(span), len(span), perf_counter() - start


def _in_parallel(
    timed: _Timed, schedule: Schedule, finish: Callable[..., None], backend: Any, prefer: str
) -> None:
    parallel = joblib.Parallel(
        schedule.n_workers,
        prefer=prefer,
        batch_size=1,
        max_nbytes="8K",
        return_as="generator" if backend.supports_return_generator else "list",
    )
    with ExitStack() as stack:
        if hasattr(backend, "client"):
            parcel = parcels.on_cluster(timed, backend.client)
        elif getattr(backend, "uses_threads", False):
            parcel = parcels.Shared(timed)
            stack.enter_context(thread_limit(timed.n_threads or 1))
            stack.callback(parcel.close)
        else:
            parcel = parcels.Packed(timed)
        try:
            _consume(
                parallel(joblib.delayed(parcels.call)(parcel, span) for span in schedule), finish
            )
        except BrokenProcessPool as error:
            raise ResamplingError(
                "A worker process died, which is usually a crash in a hypothesis or a lack of "
                "memory. Run with n_jobs=1 to find the cause."
            ) from error


def _consume(results: Any, finish: Callable[..., None]) -> None:
    try:
        for result in results:
            finish(*result)
    except BaseException as error:
        # Thrown into joblib's generator, the error stops the workers at once, and comes back out.
        if hasattr(results, "throw"):
            results.throw(error)
        raise
