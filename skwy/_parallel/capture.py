"""Collect the warnings of the user's code in one thread, and leave other threads' alone.

`warnings.catch_warnings` swaps global state, which two fits in two threads would corrupt. Where
other code uses it in threads, as scikit-learn's `Parallel` does, it can put this module's hook back
after a fit has removed it. The hook then only passes warnings on, and the next fit removes it
again.
"""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

#: The first message from each place in the code, with its category.
Caught = dict[tuple[str, str, int], tuple[str, type[Warning]]]

_local = threading.local()


class _WhileCapturing(type):
    def __subclasscheck__(cls, subclass: type) -> bool:
        return getattr(_local, "caught", None) is not None


class _Captured(Warning, metaclass=_WhileCapturing):
    """As a filter's category, this matches every warning of a capturing thread, and no other."""


class _Hook:
    def __init__(self) -> None:
        self.lock, self.users, self.original = threading.Lock(), 0, warnings.showwarning

    def __enter__(self) -> None:
        with self.lock:
            if warnings.showwarning != self.show:
                self.original, warnings.showwarning = warnings.showwarning, self.show
            warnings.simplefilter("always", _Captured)
            self.users += 1

    def __exit__(self, *error: object) -> None:
        with self.lock:
            self.users -= 1
            if not self.users:
                if warnings.showwarning == self.show:
                    warnings.showwarning = self.original
                with suppress(ValueError):
                    warnings.filters.remove(("always", None, _Captured, None, 0))  # type: ignore[attr-defined]

    def show(
        self,
        message: Any,
        category: type[Warning],
        filename: str,
        lineno: int,
        file: Any = None,
        line: Any = None,
    ) -> None:
        caught = getattr(_local, "caught", None)
        if caught is None:
            self.original(message, category, filename, lineno, file, line)
        else:
            caught.setdefault((category.__name__, filename, lineno), (str(message), category))


_hook = _Hook()


@contextmanager
def capturing(caught: Caught) -> Iterator[None]:
    outer = getattr(_local, "caught", None)
    with _hook:
        _local.caught = caught
        try:
            yield
        finally:
            _local.caught = outer
