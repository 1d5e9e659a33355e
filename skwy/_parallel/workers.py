"""Run a task over blocks of draws, through joblib."""

import os
from collections.abc import Callable, Generator, Iterator
from concurrent.futures.process import BrokenProcessPool
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext
from dataclasses import dataclass
from functools import cache, cached_property
from numbers import Integral
from time import perf_counter
from typing import Any, TypeVar

import joblib
import sklearn
from joblib.parallel import get_active_backend

from skwy._parallel import tasks
from skwy._parallel.progress import progress
from skwy._parallel.schedule import Schedule
from skwy._parallel.thread_limits import thread_limit
from skwy.exceptions import ResamplingError

T = TypeVar("T")


@dataclass(frozen=True)
class Workers:
    n_jobs: int | None
    verbose: bool

    def __post_init__(self) -> None:
        if self.n_jobs is not None and (not isinstance(self.n_jobs, Integral) or self.n_jobs == 0):
            raise ValueError(f"n_jobs must be None or a non-zero integer; got {self.n_jobs!r}.")

    def reserve(self) -> AbstractContextManager:
        """Limit BLAS in this thread too, whose idle helpers would spin beside the workers."""
        n_threads = self._shares[1]
        return nullcontext() if n_threads is None else thread_limit(n_threads)

    def run(
        self, task: Callable[[range], T], schedule: Schedule, fold: Callable[[T], object]
    ) -> None:
        """Pass each block's result to `fold`, in order. Call this inside `reserve`."""
        prefer = "processes" if schedule.refits else "threads"
        backend = get_active_backend(prefer=prefer)[0]
        n_workers, n_threads = self._shares
        with progress(schedule.n_draws, self.verbose) as advance:

            def finish(result: T, n_draws: int, seconds: float) -> None:
                fold(result)
                schedule.observe(n_draws, seconds, n_workers)
                advance(n_draws)

            # Threads wait until the work proves long. Other back ends were asked for by name.
            while schedule.n_left and (
                n_workers == 1 or (_uses_threads(backend) and not schedule.is_long)
            ):
                finish(*_timed(task, next(iter(schedule))))
            if schedule.n_left:
                return_as = "generator" if backend.supports_return_generator else "list"
                pool = joblib.Parallel(
                    n_workers, prefer=prefer, batch_size=1, max_nbytes="8K", return_as=return_as
                )
                job = _Job(task, n_threads or 1, sklearn.get_config())
                with _for_workers(job, backend) as shipped:
                    _consume(pool, shipped, schedule, finish)

    @cached_property
    def _shares(self) -> tuple[int, int | None]:
        """The number of workers, and the threads that each may use; None for no new limit."""
        n_workers, backend = joblib.effective_n_jobs(self.n_jobs), get_active_backend()[0]
        if _is_dask(backend):  # Dask runs a task on each of its cores
            return n_workers, 1
        if backend.nesting_level:  # inside another pool, whose processes are told their share
            share = os.environ.get("OMP_NUM_THREADS", "")
            cores = int(share) if share.isdigit() else 1
            cores = max(min(cores, _n_cores() // 2), 1)
        elif n_workers == 1:
            return 1, None
        else:
            cores = _n_cores()
        n_workers = min(n_workers, cores)
        return n_workers, cores // n_workers


@dataclass(frozen=True)
class _Job:
    """A task as a worker runs it."""

    task: Callable[[range], Any]
    n_threads: int
    config: dict[str, Any]  # scikit-learn's, which belongs to a thread

    def __call__(self, block: range) -> tuple[Any, int, float]:
        with thread_limit(self.n_threads), sklearn.config_context(**self.config):
            return _timed(self.task, block)


def _timed(task: Callable[[range], T], block: range) -> tuple[T, int, float]:
    start = perf_counter()
    return task(block), len(block), perf_counter() - start


@cache
def _n_cores() -> int:
    """Counting them reads several files, which a small fit would notice."""
    return joblib.cpu_count()


def _is_dask(backend: Any) -> bool:
    return hasattr(backend, "client")


def _uses_threads(backend: Any) -> bool:
    return getattr(backend, "uses_threads", False)


@contextmanager
def _for_workers(job: _Job, backend: Any) -> Iterator[Any]:
    if _is_dask(backend):
        yield tasks.on_cluster(job, backend.client)
    elif _uses_threads(backend):
        with closing(tasks.ThreadTask(job)) as shipped:
            yield shipped
    else:
        yield tasks.PickledTask(job)


def _consume(
    pool: joblib.Parallel, shipped: Any, schedule: Schedule, finish: Callable[..., None]
) -> None:
    results = None
    try:
        results = pool(joblib.delayed(tasks.call)(shipped, block) for block in schedule)
        for result in results:
            finish(*result)
            if isinstance(shipped, tasks.ThreadTask) and not schedule.n_left:
                shipped.settle()
    except BrokenProcessPool as error:
        raise ResamplingError(
            "A worker process died, which is usually a crash in a hypothesis or a lack of memory. "
            "Run with n_jobs=1 to find the cause."
        ) from error
    except BaseException as error:
        # Thrown into joblib's generator, the error stops the workers at once, and comes back out.
        if isinstance(results, Generator):
            results.throw(error)
        raise
