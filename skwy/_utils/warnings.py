"""skwy's own warnings: collected as records during a fit, and raised once at its end."""

import os
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from skwy.exceptions import SkwyWarning

#: (code, message) -> the names of the hypotheses concerned. Codes are listed in the manual.
Records = dict[tuple[str, str], tuple[str, ...]]

#: Each thread has its own, so fits that run side by side never see each other's warnings.
_records: ContextVar[Records | None] = ContextVar("skwy_warnings", default=None)


def warn(code: str, message: str, hypotheses: Iterable[str] = ()) -> None:
    """Record a warning for the fit in progress. Outside a fit, raise it now."""
    records = _records.get()
    if records is None:
        warn_at_caller(message, SkwyWarning)
    else:
        records[code, message] = tuple(hypotheses)


@contextmanager
def collecting() -> Iterator[Records]:
    """Hold warnings back, and raise each once if the block ends without an exception."""
    records: Records = {}
    token = _records.set(records)
    try:
        yield records
    finally:
        _records.reset(token)
    for _, message in records:
        warn_at_caller(message, SkwyWarning)


def warn_at_caller(message: str, category: type[Warning]) -> None:
    """Warn at the line of the user's code that called skwy."""
    ours = os.path.dirname(os.path.dirname(__file__)) + os.sep, contextmanager.__code__.co_filename
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(ours):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
