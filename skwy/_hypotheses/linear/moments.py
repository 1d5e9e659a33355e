"""A draw's moments of a design and its residuals, from repeat counts.

Three layouts give the same moments, and each has its own way to the robust covariance. Duals and
shifts of the coefficients are in the coordinates of the design's columns.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from scipy import sparse

from skwy._data.grouping import Grouping
from skwy._hypotheses.sums import Request
from skwy._hypotheses.targets import Pairs
from skwy._utils.arrays import CACHE, chunks, dot
from skwy._utils.typing import Array


class Moments(NamedTuple):
    n_obs: Array  # draws
    gram: Array  # draws × columns × columns
    cross: Array  # draws × columns × outcomes
    squares: Array  # draws × outcomes

    def residual_squares(self, shift: Array) -> Array:
        """The sum of squares once the coefficients have moved by `shift`."""
        return self.squares + np.einsum("bkm,bkm->bm", shift, self.gram @ shift - 2 * self.cross)


class Layout(ABC):
    """Built from the design (columns × rows), residuals (outcomes × rows) and the rows' units."""

    @abstractmethod
    def requests(self) -> list[Request]: ...

    @abstractmethod
    def moments(self, totals: list[Array]) -> Moments: ...

    @abstractmethod
    def sandwich(
        self, totals: list[Array], block: Array, duals: Array, shift: Array, pairs: Pairs
    ) -> Array:
        """Draws × pairs × outcomes."""


class ByCell(Layout):
    """For a design with few distinct rows, such as arms: three sums a cell give everything."""

    def __init__(self, design: Array, residuals: Array, units: Array, cells: Grouping) -> None:
        self.design = design[:, cells.first]
        self.outer = (self.design[:, None] * self.design).reshape(-1, cells.size).T
        self.cells = [(units[rows], residuals[:, rows]) for rows in cells.members()]
        # Values that are all a or b have r² = (a + b) r - ab, which saves half the product.
        self.low, self.high = (
            np.array([end(own, axis=1) for _, own in self.cells]) for end in (np.min, np.max)
        )
        self.are_binary = all(
            (np.minimum(own.T - low, high - own.T) <= 1e-15 * (high - low)).all()
            for (_, own), low, high in zip(self.cells, self.low, self.high, strict=True)
        )

    def requests(self) -> list[Request]:
        return [
            Request(
                units,
                np.vstack([np.ones(len(units)), own, own[: 0 if self.are_binary else None] ** 2]),
            )
            for units, own in self.cells
        ]

    def moments(self, totals: list[Array]) -> Moments:
        sizes, sums, squares = self._unpack(totals)
        gram = (sizes[..., 0] @ self.outer).reshape(len(sizes), len(self.design), -1)
        return Moments(sizes.sum(axis=(1, 2)), gram, self.design @ sums, squares.sum(axis=1))

    def sandwich(
        self, totals: list[Array], block: Array, duals: Array, shift: Array, pairs: Pairs
    ) -> Array:
        sizes, sums, squares = self._unpack(totals)
        moved, leverage = self.design.T @ shift, duals @ self.design
        s, t = np.transpose(pairs)
        return (leverage[:, s] * leverage[:, t]) @ (squares + moved * (moved * sizes - 2 * sums))

    def _unpack(self, totals: list[Array]) -> list[Array]:
        sizes, sums, squares = np.split(
            np.stack(totals, axis=1), [1, 1 + self.low.shape[1]], axis=2
        )
        if self.are_binary:
            squares = (self.low + self.high) * sums - self.low * self.high * sizes
        return [sizes, sums, squares]


class _Products(Layout):
    """Features are 1, the design's products, its products with the residuals, and their squares."""

    def __init__(self, n_columns: int, n_outcomes: int) -> None:
        self.upper = np.triu_indices(n_columns)
        self.shape = n_columns, n_outcomes
        self.symmetric = np.empty((n_columns, n_columns), dtype=np.intp)
        self.symmetric[self.upper] = self.symmetric[self.upper[::-1]] = range(len(self.upper[0]))

    def moments(self, totals: list[Array]) -> Moments:
        ends = np.cumsum([1, len(self.upper[0]), self.shape[0] * self.shape[1]])
        n_obs, gram, cross, squares = np.split(totals[0], ends, axis=1)
        return Moments(
            n_obs[:, 0], gram[:, self.symmetric], cross.reshape(-1, *self.shape), squares
        )


class ByRow(_Products):
    """The robust covariance is a second product, with counts weighted by the duals."""

    def __init__(self, design: Array, residuals: Array, units: Array) -> None:
        super().__init__(len(design), len(residuals))
        self.design, self.units = design, units
        products = design[self.upper[0]] * design[self.upper[1]]
        cross = (design[:, None] * residuals).reshape(-1, len(units))
        self.features = np.concatenate([np.ones((1, len(units))), products, cross, residuals**2])

    def requests(self) -> list[Request]:
        return [Request(self.units, self.features)]

    def sandwich(
        self, totals: list[Array], block: Array, duals: Array, shift: Array, pairs: Pairs
    ) -> Array:
        sums = np.zeros((len(pairs), len(block), len(self.features)))
        by_term, height = np.ascontiguousarray(duals.swapaxes(0, 1)), min(len(block), 128)
        for rows in chunks(len(self.units), CACHE // 4 // height):
            for draws in chunks(len(block), height):
                counts = block[draws].take(self.units[rows], axis=1)
                leverage = by_term[:, draws] @ self.design[:, rows]
                for total, (s, t) in zip(sums, pairs, strict=True):
                    total[draws] += (leverage[s] * leverage[t] * counts) @ self.features[:, rows].T
        return np.stack([self.moments([total]).residual_squares(shift) for total in sums], axis=1)


class ByCluster(_Products):
    """Each cluster is summed once, and after that the rows are not needed."""

    def __init__(self, design: Array, residuals: Array, units: Array, clusters: Grouping) -> None:
        super().__init__(len(design), len(residuals))
        self.units = units[clusters.first]
        sums = cluster_products(design, np.concatenate([design, residuals]), clusters)
        # Both are columns × some × clusters.
        self.gram, self.cross = map(np.ascontiguousarray, np.split(sums, [len(design)], axis=1))
        self.sizes, self.squares = clusters.counts, clusters.sum(residuals**2)

    def requests(self) -> list[Request]:
        cross = self.cross.reshape(-1, len(self.units))
        features = np.concatenate([self.sizes[None], self.gram[self.upper], cross, self.squares])
        return [Request.summing(self.units, features)]

    def sandwich(
        self, totals: list[Array], block: Array, duals: Array, shift: Array, pairs: Pairs
    ) -> Array:
        result = np.empty((len(block), len(pairs), self.shape[1]))
        for draws in chunks(len(block), CACHE // self.squares.size):
            counts = block[draws].take(self.units, axis=1)[:, None]
            scores = [self._scores(dual, shift[draws]) for dual in duals[draws].swapaxes(0, 1)]
            for position, (s, t) in enumerate(pairs):
                result[draws, position] = dot(scores[s] * scores[t], counts.astype(float))
        return result

    def _scores(self, dual: Array, shift: Array) -> Array:
        """Draws × outcomes × clusters."""
        scores = np.tensordot(dual, self.cross, 1)
        scores -= shift.mT @ np.tensordot(dual, self.gram, 1)
        return scores


def cluster_products(a: Array, b: Array, clusters: Grouping) -> Array:
    """Each cluster's sums of products, as len(a) × len(b) × clusters, without those of each row."""
    bounds, by_row = np.append(clusters.starts, len(clusters.codes)), np.ascontiguousarray(b.T)
    summers = (sparse.csr_array((row[clusters.order], clusters.order, bounds)) for row in a)
    return np.stack([(summer @ by_row).T for summer in summers])
