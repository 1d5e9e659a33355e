"""Run blocks on the Dask cluster of joblib's back end.

They go straight to its client. Through joblib, a task that Dask has given up on, because it keeps
killing workers, is never reported and the fit would wait for ever.
"""

import pickle
import threading
from collections import deque
from collections.abc import Callable, Iterable
from typing import Any

import joblib

from skwy._parallel.tasks import Task, pickled
from skwy.exceptions import ResamplingError

_opening = threading.Lock()


class ClusterTask:
    """Each worker unpickles this once, and Dask frees it there when the fit drops its future."""

    def __init__(self, contents: bytes) -> None:
        self.contents = contents
        self.task: Task | None = None

    def __reduce__(self) -> tuple[type, tuple[bytes]]:
        return ClusterTask, (self.contents,)

    def __call__(self, block: range) -> Any:
        with _opening:
            if self.task is None:
                self.task = pickle.loads(self.contents)
        with joblib.parallel_config(backend="dask"):  # for pools inside it, as joblib would set
            return self.task(block)


def ship(task: Task, client: Any) -> Any:
    """A future of the task. Unlike scattered data, it is computed again if its worker is lost."""
    from dask import config

    with config.set({"distributed.admin.large-graph-warning-threshold": "1 PB"}):
        return client.submit(ClusterTask, pickled(task), pure=False)


def consume(
    backend: Any, shipped: Any, blocks: Iterable[range], finish: Callable[..., None], n_workers: int
) -> None:
    """Pass each block's result to `finish`, in order."""
    from distributed import KilledWorker

    client, options = backend.client, backend.submit_kwargs | {"pure": False}
    futures: deque = deque()
    try:
        with backend.retrieval_context():  # which frees this thread's place, if it is a worker's
            for block in blocks:
                futures.append(client.submit(_call, shipped, block, **options))
                if len(futures) >= 4 * n_workers:  # enough that one slow block idles no worker
                    finish(*futures.popleft().result())
            while futures:
                finish(*futures.popleft().result())
    except KilledWorker as error:
        raise ResamplingError(
            "The same draws killed one Dask worker after another, which is usually a crash in a "
            "hypothesis or a lack of memory. Run without the cluster to find the cause."
        ) from error
    finally:
        if futures:
            client.cancel(list(futures))


def _call(task: ClusterTask, block: range) -> Any:
    return task(block)
