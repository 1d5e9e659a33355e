"""Numbers that the user gives for each hypothesis, such as weights."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from skwy._utils.checks import suggestion
from skwy._utils.typing import Array


def by_name(
    parameter: str,
    given: Any,
    names: Sequence[str],
    outcomes: Sequence[str | None],
    default: float | Array,
) -> Array:
    """From an array, or from a dict by name or outcome. A name comes before an outcome."""
    if isinstance(given, pd.Series) and not isinstance(given.index, pd.RangeIndex):
        given = given.to_dict()
    if isinstance(given, Mapping):
        keyed: dict[str | None, Any] = {str(key): value for key, value in given.items()}
        known = [name for name in dict.fromkeys([*names, *outcomes]) if name is not None]
        if unknown := sorted(map(str, keyed.keys() - set(known))):
            raise ValueError(
                f"{parameter} has the key {unknown[0]!r}, which names no hypothesis or outcome. "
                f"{suggestion(unknown[0], known)}"
            )
        each = zip(names, outcomes, np.broadcast_to(default, len(names)).tolist(), strict=True)
        given = [keyed.get(name, keyed.get(outcome, other)) for name, outcome, other in each]
    values = np.asarray(given)
    if values.dtype.kind not in "iuf" or values.shape != (len(names),):
        raise ValueError(
            f"{parameter} must be one number for each of the {len(names)} hypotheses, or a dict of "
            f"numbers by name or outcome; got {given!r}."
        )
    return values.astype(float)
