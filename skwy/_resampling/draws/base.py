"""What all kinds of draw have in common."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from skwy._data.grouping import Grouping
from skwy._data.sample import Dataset, Sample
from skwy._resampling.sources import Source, generator
from skwy._utils.typing import Array


@dataclass(frozen=True, kw_only=True)
class Draws:
    """The draws of one fit. A *unit* is a cluster if `clusters` is set, and else a row."""

    source: Source
    imposes_null: bool
    clusters: Grouping | None = None
    are_subsamples: bool = False
    #: What turns θ* - θ, and t*, into stand-ins for θ - truth and t. Subsampling needs them.
    deviation_scale: float = 1.0
    statistic_scale: float = 1.0

    #: Whether a draw holds the clusters together, or has no say in the matter.
    trusted_with_clusters: ClassVar[bool] = False

    @property
    def n_draws(self) -> int:
        return self.source.n_draws

    @property
    def block_size(self) -> int:
        """How many draws fill about 32 MB."""
        return max(2**22 // max(self.source.width, 1), 1)

    @property
    def takes_null_on_trust(self) -> bool:
        """Whether it is up to the user's code that the null holds in the draws."""
        return False

    def units_of(self, rows: Array) -> Array:
        return rows if self.clusters is None else self.clusters.codes[rows]

    def clusters_of(self, rows: Array) -> Array | None:
        return None if self.clusters is None else self.clusters.codes[rows]

    def block(self, span: range) -> Array:
        return np.concatenate(list(self.source.chunks(span)))

    def datasets(self, sample: Sample, span: range) -> Iterator[Dataset]:
        for chunk in self.source.chunks(span):
            for draw in chunk:
                yield self.dataset(sample, draw)

    def dataset(self, sample: Sample, draw: Array) -> Dataset:
        """One draw as new data. Kinds that only the built-ins can take have no such form."""
        raise NotImplementedError

    def about(self, hypotheses: Array | slice) -> Self:
        """The draws as some of the hypotheses see them."""
        return self


@dataclass(frozen=True, kw_only=True)
class UserDraws(Draws):
    """Data sets made by the user's code. The source gives each one's seed."""

    make: Callable[[Dataset, np.random.Generator], Dataset]

    trusted_with_clusters = True

    @property
    def takes_null_on_trust(self) -> bool:
        return self.imposes_null

    def dataset(self, sample: Sample, draw: Array) -> Dataset:
        return self.make(sample.replaced({}), generator(int(draw), 0))
