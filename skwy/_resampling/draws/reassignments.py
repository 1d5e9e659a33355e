"""Draws that give some columns new values and leave the rest in place."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from skwy._data.column import Column, read_either
from skwy._data.grouping import Grouping
from skwy._data.sample import Dataset, Sample
from skwy._resampling.draws.base import Draws
from skwy._utils.typing import Array


@dataclass(frozen=True, kw_only=True)
class Reassignments(Draws, ABC):
    moved: list[str]

    @abstractmethod
    def view(self, sample: Sample, block: Array) -> Sample:
        """The sample in which each moved column is draws × rows."""

    @abstractmethod
    def states(self, sample: Sample, names: list[str], alike: Grouping) -> Callable[[Array], Array]:
        """A function from a block to draws × units of the group in `alike` that each unit joins.

        `alike` groups the rows by their values in `names`. Values that no row has give -1.
        """


@dataclass(frozen=True, kw_only=True)
class Permutations(Reassignments):
    """A block is draws × units of the unit whose values each one takes."""

    def donors(self, block: Array) -> Array:
        """For each row, the row whose values it takes."""
        if self.clusters is None:
            return block
        return self.clusters.first[block][..., self.clusters.codes]

    def view(self, sample: Sample, block: Array) -> Sample:
        donors, moved = self.donors(block), set(self.moved)
        return sample.edited(lambda column: column.take(donors) if column.name in moved else column)

    def states(self, sample: Sample, names: list[str], alike: Grouping) -> Callable[[Array], Array]:
        codes = alike.codes if self.clusters is None else alike.codes[self.clusters.first]
        return codes.astype(np.min_scalar_type(-alike.size)).take

    def dataset(self, sample: Sample, draw: Array) -> Dataset:
        donors = self.donors(draw)
        return sample.changed(self.moved, lambda table, held: table.moved(held, donors))


@dataclass(frozen=True, kw_only=True)
class Assignments(Reassignments):
    """A block is draws × moved columns × rows of new values, coded as `read_either` does."""

    trusted_with_clusters = True

    @property
    def takes_null_on_trust(self) -> bool:
        return True

    def view(self, sample: Sample, block: Array) -> Sample:
        def edit(column: Column) -> Column:
            if column.name not in self.moved:
                return column
            return replace(column, values=block[:, self.moved.index(column.name)])

        return sample.edited(edit)

    def states(self, sample: Sample, names: list[str], alike: Grouping) -> Callable[[Array], Array]:
        positions = [self.moved.index(name) for name in names]
        known = np.array([sample.read(name, read_either).values[alike.first] for name in names])

        def match(block: Array) -> Array:
            states = np.full((len(block), block.shape[2]), -1)
            for state, values in enumerate(known.reshape(len(names), alike.size).T):
                states[(block[:, positions] == values[:, None]).all(axis=1)] = state
            return states

        return match

    def dataset(self, sample: Sample, draw: Array) -> Dataset:
        pairs = zip(self.moved, draw, strict=True)
        return sample.replaced({name: _decoded(sample, name, values) for name, values in pairs})


def _decoded(sample: Sample, name: str, values: Array) -> Array:
    """New values of a column, in its own type if they all occur in it."""
    old = sample.read(name, read_either).values
    known, rows = np.unique(old, return_index=True)
    found = np.searchsorted(known, values).clip(max=len(known) - 1)
    if (known[found] != values).any():
        return values
    return sample.series(name).array.take(rows[found])
