"""Collect the warnings of the user's code in one thread, and pass each on once afterwards.

`warnings.catch_warnings` swaps global state, which two fits in two threads would corrupt. Where
other code uses it in threads, as scikit-learn's `Parallel` does, it can put this module's hook back
after a fit has removed it. The hook then only passes warnings on, and the next fit removes it
again.
"""

import pickle
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from types import FrameType
from typing import Any


@dataclass(frozen=True)
class CaughtWarning:
    """A warning as it was raised. It unpacks as (text, category)."""

    text: str
    category: type[Warning]
    module: str | None = field(compare=False)  # what a filter's module= is matched against
    original: Warning = field(compare=False)

    def __iter__(self) -> Iterator[Any]:
        return iter((self.text, self.category))

    def __reduce__(self) -> tuple[Callable, tuple]:
        """Pickle would call the warning's constructor with its text, which not all of them take."""
        try:
            state = pickle.dumps((self.original.args, vars(self.original)))
        except Exception:
            state = b""
        return _unpickled, (self.text, self.category, self.module, state)


#: The first warning from each place in the code, by (name of its category, file, line).
Caught = dict[tuple[str, str, int], CaughtWarning]

_local = threading.local()  # `caught` is where this thread's warnings go, if it is capturing
_lock = threading.Lock()
_n_capturing = 0


class _WhileCapturing(type):
    def __subclasscheck__(cls, subclass: type) -> bool:
        return getattr(_local, "caught", None) is not None


class _Captured(Warning, metaclass=_WhileCapturing):
    """As a filter's category, this matches every warning of a capturing thread, and no other."""


@dataclass(frozen=True)
class _Hook:
    """Stands in for `warnings.showwarning`.

    The user's code may wrap a hook in its own, as astropy does on import. Each hook therefore keeps
    for good the one that it replaced, so that no chain of them can close into a loop.
    """

    replaced: Callable[..., None]

    def __call__(
        self,
        message: Warning | str,
        category: type[Warning],
        filename: str,
        lineno: int,
        file: Any = None,
        line: Any = None,
    ) -> None:
        caught, place = getattr(_local, "caught", None), (category.__name__, filename, lineno)
        if caught is None:
            self.replaced(message, category, filename, lineno, file, line)
        elif place not in caught:
            original = (
                message if isinstance(message, Warning) else _rebuilt(category, (message,), {})
            )
            caught[place] = CaughtWarning(str(message), category, _module_of(filename), original)


@contextmanager
def capturing(caught: Caught) -> Iterator[None]:
    """Put this thread's warnings in `caught`, whatever the filters say. `replay` applies those."""
    global _n_capturing
    outer = getattr(_local, "caught", None)
    with _lock:
        if not isinstance(warnings.showwarning, _Hook):
            warnings.showwarning = _Hook(warnings.showwarning)
        warnings.simplefilter("always", _Captured)
        _n_capturing += 1
    try:
        _local.caught = caught
        yield
    finally:
        _local.caught = outer
        with _lock:
            _n_capturing -= 1
            if not _n_capturing:
                if isinstance(warnings.showwarning, _Hook):
                    warnings.showwarning = warnings.showwarning.replaced
                with suppress(ValueError):
                    warnings.filters.remove(("always", None, _Captured, None, 0))  # type: ignore[attr-defined]


def replay(caught: Caught, *, ignore: str | None = None) -> None:
    """Raise each warning again from its own file and line, where the user's filters now apply.

    Those whose text contains `ignore` are left out.
    """
    outer, seen = getattr(_local, "caught", None), set()
    for place, warning in caught.items():
        if (warning, warning.module) in seen or (ignore is not None and ignore in warning.text):
            continue
        seen.add((warning, warning.module))
        if outer is not None:
            outer.setdefault(place, warning)
            continue
        _, filename, lineno = place
        # `warnings` too names an unknown module after its file.
        module = warning.module or filename.removesuffix(".py")
        # The module's registry is how the filter "default" shows a warning only once.
        namespace = getattr(sys.modules.get(module), "__dict__", {})
        registry = namespace.setdefault("__warningregistry__", {})
        warnings.warn_explicit(
            warning.original, warning.category, filename, lineno, module, registry
        )


def _module_of(filename: str) -> str | None:
    """`showwarning` is told the file of a warning but not its module, which is on the stack."""
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_code.co_filename != filename:
        frame = frame.f_back
    return None if frame is None else frame.f_globals.get("__name__")


def _rebuilt(category: type[Warning], args: tuple, attributes: dict[str, Any]) -> Warning:
    warning = Warning.__new__(category)
    warning.args = args
    vars(warning).update(attributes)
    return warning


def _unpickled(
    text: str, category: type[Warning], module: str | None, state: bytes
) -> CaughtWarning:
    try:
        original = _rebuilt(category, *pickle.loads(state))
    except Exception:  # its attributes did not travel, and its own __str__ may need them
        plain = type(category.__name__, (category,), {"__str__": Warning.__str__})
        original = _rebuilt(plain, (text,), {})
    return CaughtWarning(text, category, module, original)
