"""Hold BLAS and OpenMP to a number of threads, and put the user's limits back afterwards."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from typing import Any

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_held: list[int] = []
_original: dict[str, tuple[Any, int]] = {}


@contextmanager
def thread_limit(n_threads: int) -> Iterator[None]:
    """Lower the limits, and never raise one."""
    libraries = _libraries(len(sys.modules))
    per_thread = [library for library in libraries if _is_per_thread(library)]
    with _process_limit([lib for lib in libraries if lib not in per_thread], n_threads):
        before = [library.num_threads for library in per_thread]
        try:
            for library, limit in zip(per_thread, before, strict=True):
                library.set_num_threads(min(limit, n_threads))
            yield
        finally:
            for library, limit in zip(per_thread, before, strict=True):
                library.set_num_threads(limit)


@contextmanager
def _process_limit(libraries: list[Any], n_threads: int) -> Iterator[None]:
    """Holders may overlap in any order, so the lowest rules and the last to leave restores."""
    try:
        with _lock:
            _held.append(n_threads)
            for library in libraries:
                _original.setdefault(library.filepath, (library, library.num_threads))
            _apply()
        yield
    finally:
        with _lock:
            _held.remove(n_threads)
            _apply()
            if not _held:
                _original.clear()


def _apply() -> None:
    for library, original in _original.values():
        limit = min([original, *_held])
        if library.num_threads != limit:
            library.set_num_threads(limit)
            # Recent threadpoolctl lets no other thread set OpenBLAS's limit until this is called.
            getattr(library, "clear_controlling_thread", lambda: None)()


def _is_per_thread(library: Any) -> bool:
    return (
        library.user_api == "openmp"
        or getattr(library, "threading_layer", None) == "openmp"
        or "MKL_Set_Num_Threads_Local" in library.check_symbols
    )


@lru_cache(maxsize=1)
def _libraries(n_modules: int) -> list[Any]:
    """The search takes milliseconds, and finds nothing new until something is imported."""
    return [lib for lib in ThreadpoolController().lib_controllers if lib.num_threads is not None]
