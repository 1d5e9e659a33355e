"""Draws that repeat some rows or clusters and leave others out."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Self

import numpy as np
import pandas as pd
from scipy import sparse

from skwy._data.column import holds_numbers
from skwy._data.grouping import Grouping, fresh_labels
from skwy._data.sample import Dataset, Sample
from skwy._data.table import Table, as_table
from skwy._resampling.draws.base import Draws
from skwy._resampling.sources import Enumeration, generator
from skwy._utils.typing import Array, Data


@dataclass(frozen=True, kw_only=True)
class RowDraws(Draws):
    """The source gives the units picked, in order. A block is draws × units of repeat counts."""

    n_units: int
    #: Columns whose groups lie inside the clusters, and get new labels in each copy of one.
    relabelled: Mapping[str, Array] = field(default_factory=dict)

    @property
    def block_size(self) -> int:
        return max(2**25 // self.n_units, 32)  # fewer draws would starve the matrix product

    def block(self, span: range) -> Array:
        counts = np.empty((len(span), self.n_units), dtype=np.uint8)
        start = 0
        for picks in self.source.chunks(span):
            # A sparse matrix adds up repeated entries, and unlike bincount lets other threads run.
            bounds = np.arange(0, picks.size + 1, picks.shape[1], dtype=picks.dtype)
            entries = np.ones(picks.size, dtype=np.uint8), picks.ravel(), bounds
            part = counts[start : start + len(picks)]
            sparse.csr_array(entries, shape=part.shape).toarray(out=part)
            start += len(picks)
        return counts

    def dataset(self, sample: Sample, draw: Array) -> Dataset:
        if self.clusters is None:
            labels = None if sample.cluster_labels is None else sample.cluster_labels[draw]
            return Dataset(sample.X.take(draw), sample.y and sample.y.take(draw), labels)
        sizes = self.clusters.counts[draw]
        copies = np.arange(len(draw)).repeat(sizes)
        shifts = self.clusters.starts[draw] - (sizes.cumsum() - sizes)
        rows = self.clusters.order[np.arange(len(copies)) + shifts[copies]]
        y = sample.y and self._take(sample.y, rows, copies)
        return Dataset(self._take(sample.X, rows, copies), y, copies)

    def _take(self, table: Table, rows: Array, copies: Array) -> Data:
        labels = {
            name: _like(table.series(name), fresh_labels(values[rows], copies))
            for name, values in self.relabelled.items()
            if name in table
        }
        data = table.take(rows)
        return as_table(data, table.prefix).replaced(labels) if labels else data


def _like(old: pd.Series, labels: Array) -> Array:
    """New labels are text unless the old were numbers, or a model would fit them a slope."""
    if holds_numbers(old):
        return labels
    return np.where(np.isnan(labels), None, np.char.mod("cluster %.0f", labels))  # type: ignore[call-overload]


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

    def block(self, span: range) -> Array:
        return Draws.block(self, span).view(np.uint8)

    def datasets(self, sample: Sample, span: range) -> Iterator[Dataset]:
        return (self.dataset(sample, np.flatnonzero(kept)) for kept in self.block(span))
