"""Welch's test of each feature between the classes of a target."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from skwy._hypotheses.features.columns import Numbers, for_products, scale_rows
from skwy._hypotheses.features.target import Target
from skwy._kernels.welch import ClusterSums, RowSums, WelchTests, dense, welch_f, welch_t
from skwy._procedures.statistics import Estimates
from skwy._resampling.reassignments import Permutations
from skwy._resampling.rows import RowDraws
from skwy._utils.arrays import CACHE, chunks, reciprocal
from skwy._utils.typing import Array, Data


@dataclass(frozen=True)
class UnpooledTests:
    """Features with the positions `index` among all, and `numbers` on the target's rows.

    Clusters, if there are any, are the units.
    """

    index: Array
    target: Target
    numbers: Numbers

    @property
    def df_num(self) -> int:
        return len(self._members) - 1

    @property
    def varies(self) -> Array:
        return self._scaled[1] > 0

    def observed(self) -> Estimates:
        clusters = self.target.sample.clusters
        if clusters is None:
            return self._estimates(self._row_sums, self._members[..., None])
        weights = np.ones((len(self._members), clusters.size, 1))
        return self._estimates(self._cluster_sums(self._members), weights)

    def batched(self, draws: Permutations) -> WelchTests | None:
        if self.target.sample.clusters is not None:
            return None
        return WelchTests(self._row_sums, self._shuffled, self._members.sum(axis=1))

    def kernel(self, draws: Permutations | RowDraws) -> Callable[[Array], Estimates] | None:
        clusters, members = self.target.sample.clusters, self._members
        if draws.clusters is not clusters:
            return None
        if isinstance(draws, RowDraws) and clusters is None:
            sums_of_rows, rows = self._row_sums, self.target.rows
            return lambda block: self._estimates(sums_of_rows, members[..., None] * block.T[rows])
        if clusters is None:
            return lambda block: self._estimates(self._row_sums, self._shuffled(block))
        if isinstance(draws, RowDraws):
            sums = self._cluster_sums(members)
            return lambda block: self._estimates(sums, np.array([block.T] * len(members), float))
        if not clusters.holds_constant(self.target.column.values):
            return None
        # A cluster joins a class whole, and so offers all its rows to each.
        whole, by_cluster = self._cluster_sums(np.ones(members.shape)), members[:, clusters.first]
        return lambda block: self._estimates(whole, by_cluster.take(block.T, axis=1))

    @cached_property
    def _members(self) -> Array:
        """Classes × rows, of 0 and 1."""
        classes = self.target.column.values[self.target.rows]
        return (classes == np.arange(self.target.n_classes)[:, None]) * 1.0

    def _shuffled(self, block: Array) -> Array:
        return self._members.take(block.T, axis=1)

    @cached_property
    def _scaled(self) -> tuple[Data, Array]:
        """The features with length 1, and their lengths before that."""
        values = self.numbers.shifted()
        lengths = np.sqrt((values**2).sum(axis=1))
        scale_rows(values, reciprocal(lengths))
        return values, lengths

    @cached_property
    def _row_sums(self) -> RowSums:
        missing = for_products(self.numbers.missing, may_be_dense=not self.numbers.is_sparse)
        return RowSums(self._scaled[0], missing if self.numbers.missing.nnz else None)

    def _cluster_sums(self, members: Array) -> ClusterSums:
        clusters, totals, sizes = self.target.sample.clusters, [], []
        assert clusters is not None
        cells = np.arange(members.shape[1]), clusters.codes[self.target.rows]
        for in_class in members:
            summing = sparse.csr_array((in_class, cells), shape=(len(in_class), clusters.size))
            totals.append(dense(self._scaled[0] @ summing))
            sizes.append(summing.sum(axis=0) - dense(self.numbers.missing @ summing))
        return ClusterSums(totals, sizes)

    def _estimates(self, sums: RowSums | ClusterSums, weights: Array) -> Estimates:
        lengths, n_draws = self._scaled[1], weights.shape[2]
        fields = np.ones((4, len(lengths), n_draws))
        value, stderr, df, n_obs = fields
        for chunk in chunks(len(lengths), CACHE // max(n_draws, 64)):
            classes = sums.means(weights, np.arange(chunk.start, chunk.stop))
            n_obs[chunk] = classes.n_rows.sum(axis=0)
            if self.df_num == 1:
                value[chunk], stderr[chunk], df[chunk] = welch_t(classes)
                fields[:2, chunk] *= lengths[chunk, None]
            else:
                value[chunk], df[chunk] = welch_f(classes)
        value[np.isnan(stderr) | (lengths == 0)[:, None]] = np.nan
        return Estimates(*fields.mT)
