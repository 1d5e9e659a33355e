"""The draws' own centre and spread, for estimates that come without a standard error."""

import numpy as np

from skwy._utils.typing import Array


def centre_and_spread(draws: Array) -> tuple[Array, Array]:
    """The mean and standard deviation of each column, which is 0 if only rounding varies."""
    shifted = draws - draws[0]
    centre = draws[0] + shifted.mean(axis=0)
    if len(draws) < 2:
        return centre, np.full(len(centre), np.nan)
    spread = shifted.std(axis=0, ddof=1)
    return centre, np.where(spread > 1e-14 * np.abs(centre), spread, 0.0)
