"""A unique name for each hypothesis."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from skwy._hypotheses.reading import Reading


def listed(hypotheses: Any) -> list[tuple[str | None, Callable]]:
    """Each callable, with its key if it came in a dict."""
    pairs: list[tuple[str | None, Any]]
    if isinstance(hypotheses, Mapping):
        pairs = [(str(key), function) for key, function in hypotheses.items()]
    elif isinstance(hypotheses, list | tuple | np.ndarray):
        pairs = [(None, function) for function in hypotheses]
    else:
        pairs = [(None, hypotheses)]
    if not pairs:
        raise ValueError("hypotheses is empty: give at least one.")
    for _, function in pairs:
        if not callable(function) or isinstance(function, type):
            raise TypeError(
                "A hypothesis must be a function h(X, y) or an instance such as "
                f"Regression('treat'); got {function!r}."
            )
    return pairs


def title(key: str | None, function: Callable, position: int) -> str:
    """What to call a callable."""
    name = getattr(getattr(function, "func", function), "__name__", type(function).__name__)
    return key if key is not None else f"h{position}" if name == "<lambda>" else name


def unique_names(members: Sequence[tuple[str | None, str, Reading]]) -> list[str]:
    """From each callable's key, title and result."""
    names = [name for member in members for name in _own_names(*member)]
    if len(set(names)) == len(names):
        return names
    repeated = {name for name, count in Counter(names).items() if count > 1}
    start = 0
    for key, _, reading in members:
        own = slice(start, start + reading.size)
        if key is None and reading.origin and not repeated.isdisjoint(names[own]):
            names[own] = [label.text() for label in reading.origin.labels]
        start = own.stop
    return _numbered(names)


def _own_names(key: str | None, title: str, reading: Reading) -> list[str]:
    names = reading.names
    if names is None and reading.origin:
        names = [label.text() for label in reading.origin.labels]
    if reading.size == 1 and (key is not None or names is None):
        return [title]
    if names is None:
        return [f"{title}[{i}]" for i in range(reading.size)]
    return names if key is None else [f"{key}: {name}" for name in names]


def _numbered(names: list[str]) -> list[str]:
    taken, seen, result = set(names), Counter[str](), []
    for name in names:
        seen[name] += 1
        while seen[name] > 1 and f"{name} ({seen[name]})" in taken:
            seen[name] += 1
        result.append(name if seen[name] == 1 else f"{name} ({seen[name]})")
    return result
