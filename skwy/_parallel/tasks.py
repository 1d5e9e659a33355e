"""Ways to hand a task, with all its data, to each worker once."""

import gc
import pickle
import threading
import time
import uuid
from collections.abc import Callable
from typing import Any

import joblib
import numpy as np

Task = Callable[[range], Any]

#: joblib keeps its processes for minutes after a fit, and cannot tell each that the fit is over.
#: So a process drops its task, and the data in it, once no block has come for this many seconds.
_IDLE_SECONDS = 2.0

# The state of a worker process: its task by key, and the timer that will drop it.
_opened: dict[str, Task] = {}
_timers: list[threading.Timer] = []
_opening = threading.Lock()


class ThreadTask:
    """For threads. They cannot be killed, so `close` turns new work away and waits for the rest."""

    def __init__(self, task: Task) -> None:
        self.task, self.running, self.closed = task, 0, False
        self.changed = threading.Condition()

    def __call__(self, block: range) -> Any:
        with self.changed:
            if self.closed:
                return None
            self.running += 1
        try:
            return self.task(block)
        finally:
            with self.changed:
                self.running -= 1
                self.changed.notify_all()

    def settle(self) -> None:
        """Wait for the last blocks, which joblib would notice only at its next poll."""
        with self.changed:
            if not self.running:
                return
            self.changed.wait_for(lambda: not self.running)
        time.sleep(5e-4)  # for joblib to take in the last result

    def close(self) -> None:
        with self.changed:
            self.closed = True
            self.changed.wait_for(lambda: not self.running, timeout=1.0)


class PickledTask:
    """For processes. joblib maps a large array into them once, and each unpickles it once."""

    def __init__(self, task: Task) -> None:
        self.key = uuid.uuid4().hex
        self.contents = np.frombuffer(pickled(task), dtype=np.uint8)

    def __call__(self, block: range) -> Any:
        with _opening:
            while _timers:
                _timers.pop().cancel()
            if self.key not in _opened:
                _opened.clear()
                _opened[self.key] = pickle.loads(self.contents.data)
            task = _opened[self.key]
        try:
            return task(block)
        finally:
            timer = threading.Timer(_IDLE_SECONDS, _release)
            timer.daemon = True
            _timers.append(timer)
            timer.start()


def pickled(task: Task) -> bytes:
    wrapped = joblib.wrap_non_picklable_objects(task, keep_wrapper=False)  # for lambdas
    return pickle.dumps(wrapped, protocol=5)


def call(shipped: Task, block: range) -> Any:
    return shipped(block)


def _release() -> None:
    with _opening:
        _opened.clear()
    gc.collect()  # an idle process would never get round to the cycles
