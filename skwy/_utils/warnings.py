"""skwy's own warnings: collected as records during a fit, and raised once at its end."""

import os
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

import numpy as np
import pandas as pd

from skwy.exceptions import SkwyWarning

#: (code, message) -> the names of the hypotheses concerned. Codes are listed in the manual.
Records = dict[tuple[str, str], tuple[str, ...]]


class _Collector(NamedTuple):
    records: Records
    adopts: bool


#: Each thread has its own, so fits that run side by side never see each other's warnings.
_collector: ContextVar[_Collector | None] = ContextVar("skwy_warnings", default=None)


def warn(code: str, message: str, hypotheses: Iterable[str] = ()) -> None:
    """Record a warning for the fit in progress. Outside a fit, raise it now."""
    collector = _collector.get()
    if collector is None:
        warn_at_caller(message, SkwyWarning)
    else:
        collector.records[code, message] = tuple(hypotheses)


@contextmanager
def collecting(*, adopt: bool = False) -> Iterator[Records]:
    """Hold warnings back, and raise each once if the block ends without an exception.

    A fit inside the block keeps its warnings to itself, and raises them. With `adopt`, it hands
    them to this block instead. That is for an estimator that delegates to another, so such a block
    must not run the user's own estimators.
    """
    records: Records = {}
    outer = _collector.get()
    token = _collector.set(_Collector(records, adopt))
    try:
        yield records
    finally:
        _collector.reset(token)
    if outer is not None and outer.adopts:
        outer.records.update(records)
    else:
        for _, message in records:
            warn_at_caller(message, SkwyWarning)


@contextmanager
def discarding() -> Iterator[None]:
    """Drop the warnings of a provisional result."""
    token = _collector.set(_Collector({}, adopts=False))
    try:
        yield
    finally:
        _collector.reset(token)


def as_frame(records: Records) -> pd.DataFrame:
    """`warnings_`: a row for each hypothesis that a warning concerns, or one row with None."""
    rows = [
        (code, hypothesis, message)
        for (code, message), hypotheses in records.items()
        for hypothesis in hypotheses or [None]
    ]
    table = np.array(rows, dtype=object).reshape(-1, 3)  # an empty list would take pandas longer
    return pd.DataFrame(table, columns=["code", "hypothesis", "message"], dtype=object)


def warn_at_caller(message: str, category: type[Warning]) -> None:
    """Warn at the line of the user's code that called skwy."""
    ours = os.path.dirname(os.path.dirname(__file__)) + os.sep, contextmanager.__code__.co_filename
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(ours):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def concerned(*codes: str) -> set[str]:
    """The hypotheses that the fit in progress has warned of under any of these codes."""
    collector = _collector.get()
    records = collector.records.items() if collector else []
    return {name for (code, _), names in records if code in codes for name in names}
