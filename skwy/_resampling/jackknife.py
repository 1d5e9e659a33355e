"""The jackknife, as draws of rows."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from skwy._data.grouping import Grouping
from skwy._data.sample import Dataset, Sample
from skwy._resampling.base import Draws
from skwy._resampling.rows import RowDraws
from skwy._resampling.streams import Enumeration, generator
from skwy._utils.typing import Array


@dataclass(frozen=True, kw_only=True)
class Jackknife(RowDraws):
    """Each draw leaves out one unit. Past 1,000 units it leaves out one of 1,000 random sets."""

    stratum_of_draw: Array

    @classmethod
    def like(cls, draws: RowDraws, strata: Grouping) -> Self:
        n = draws.n_units
        order = np.lexsort([generator(0, 0).random(n), strata.codes])
        n_sets = min(n, 1000)
        sets = np.empty(n, dtype=np.intp)
        sets[order] = np.arange(n) * n_sets // n
        stratum_of_draw = np.empty(n_sets, dtype=np.intp)
        stratum_of_draw[sets] = strata.codes
        return cls(
            source=Enumeration(lambda numbers: sets != numbers[:, None], n, n_sets),
            imposes_null=False,
            clusters=draws.clusters,
            n_units=n,
            relabelled=draws.relabelled,
            stratum_of_draw=stratum_of_draw,
        )

    def block(self, numbers: range) -> Array:
        return Draws.block(self, numbers).view(np.uint8)

    def datasets(self, sample: Sample, numbers: range) -> Iterator[Dataset]:
        return (self.dataset(sample, np.flatnonzero(kept)) for kept in self.block(numbers))
