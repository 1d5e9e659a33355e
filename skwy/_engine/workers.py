"""Run a task over spans of draws, through joblib."""

import os
from collections.abc import Callable, Generator, Iterator
from concurrent.futures.process import BrokenProcessPool
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext
from dataclasses import dataclass
from numbers import Integral
from time import perf_counter
from typing import Any, TypeVar

import joblib
import sklearn
from joblib.parallel import get_active_backend

from skwy._engine import parcels
from skwy._engine.progress import progress
from skwy._engine.schedule import Schedule
from skwy._engine.thread_limits import thread_limit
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
        """Limit BLAS before the workers start too, or its idle threads spin beside them."""
        n_threads = self._share_cores(get_active_backend()[0])[1]
        return nullcontext() if n_threads is None else thread_limit(n_threads)

    def run(
        self, task: Callable[[range], T], schedule: Schedule, fold: Callable[[T], object]
    ) -> None:
        """Pass each span's result to `fold`, in order."""
        prefer = "processes" if schedule.refits else "threads"
        backend = get_active_backend(prefer=prefer)[0]
        n_workers, n_threads = self._share_cores(backend)
        timed = _Timed(task, n_threads, sklearn.get_config())
        with progress(schedule.n_draws, self.verbose) as advance:

            def finish(result: T, n_draws: int, seconds: float) -> None:
                fold(result)
                schedule.observe(n_draws, seconds, n_workers)
                advance(n_draws)

            # Threads wait until the work proves long. Other back ends were asked for by name.
            while schedule.n_left and (
                n_workers == 1 or (_uses_threads(backend) and not schedule.is_long)
            ):
                finish(*timed(next(iter(schedule))))
            if schedule.n_left:
                return_as = "generator" if backend.supports_return_generator else "list"
                pool = joblib.Parallel(
                    n_workers, prefer=prefer, batch_size=1, max_nbytes="8K", return_as=return_as
                )
                with _parcel(timed, backend) as parcel:
                    _consume(
                        pool,
                        (joblib.delayed(parcels.call)(parcel, span) for span in schedule),
                        finish,
                    )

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


def _uses_threads(backend: Any) -> bool:
    return getattr(backend, "uses_threads", False)


@contextmanager
def _parcel(timed: _Timed, backend: Any) -> Iterator[Any]:
    if hasattr(backend, "client"):
        yield parcels.on_cluster(timed, backend.client)
    elif _uses_threads(backend):
        with thread_limit(timed.n_threads or 1), closing(parcels.Shared(timed)) as parcel:
            yield parcel
    else:
        yield parcels.Packed(timed)


def _consume(pool: joblib.Parallel, jobs: Iterator, finish: Callable[..., None]) -> None:
    results = None
    try:
        results = pool(jobs)
        for result in results:
            finish(*result)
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
