"""P-values that stay valid however often an experiment is looked at, up to a horizon.

At the share t = n / horizon of the data, z√t is a Brownian motion B under the null. So z√t is
compared with the largest |B| on all of [0, 1]. That is O'Brien and Fleming's (1979) boundary, for
any number of looks.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from skwy._procedures.distributions import StudentT, normal_equivalent
from skwy._utils.typing import Array


@dataclass(frozen=True)
class MonitoredT(StudentT):
    """The distribution of max |B| / √t, or of max B / √t for one side, as a t statistic's."""

    share: Array  # t

    def logsf(self, score: Array, df: Array) -> Array:
        return self._log_crossing(normal_equivalent(score, df) * np.sqrt(self.share))

    def isf(self, level: Any, df: Array) -> Array:
        level = np.broadcast_to(level, self.side.shape)
        low, high = np.zeros(level.shape), np.full(level.shape, 40.0)
        with np.errstate(divide="ignore"):
            for _ in range(55):
                middle = (low + high) / 2
                is_short = self._log_crossing(middle) > np.log(level)
                low, high = np.where(is_short, middle, low), np.where(is_short, high, middle)
        z = np.where(level > 0, high / np.sqrt(self.share), np.inf)
        return np.where(np.isinf(df), z, StudentT(np.array(1)).isf(special.ndtr(-z), df))

    def _log_crossing(self, x: Array) -> Array:
        """log P(max B ≥ x) = log 2Φ(-x), by reflection; or log P(max |B| ≥ x), from two series."""
        x = np.maximum(x, 0.0)
        log_tail = special.log_ndtr(-x)
        with np.errstate(all="ignore"):
            # For large x: 4 Σ (-1)^k Φ(-(2k + 1) x).
            later = sum(
                (-1) ** k * np.exp(special.log_ndtr(-(2 * k + 1) * x) - log_tail) for k in (1, 2, 3)
            )
            large = np.log(4) + log_tail + np.log1p(np.nan_to_num(later))
            # For small x: 1 - (4 / π) Σ (-1)^k / (2k + 1) exp(-π² (2k + 1)² / (8 x²)).
            terms = (
                (-1) ** k / (2 * k + 1) * np.exp(-((np.pi * (2 * k + 1) / x) ** 2) / 8)
                for k in (0, 1, 2)
            )
            small = np.log1p(-4 / np.pi * sum(terms))
        return np.where(self.side == 0, np.where(x < 1, small, large), np.log(2) + log_tail)
