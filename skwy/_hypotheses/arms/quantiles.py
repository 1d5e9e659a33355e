"""Differences in quantiles between arms."""

from collections.abc import Callable, Mapping

import numpy as np

from skwy._data.sample import Sample
from skwy._hypotheses.arms.layout import ArmsHypothesis, BoundArms
from skwy._kernels.sums import Kernel
from skwy._procedures.statistics import Estimates
from skwy._resampling.rows import RowDraws
from skwy._utils.arrays import CACHE, chunks
from skwy._utils.typing import Array


class BoundQuantiles(BoundArms):
    """Each cell is sorted once. A draw's quantile is then found from its cumulative counts."""

    has_stderr = False

    def __init__(
        self, hypothesis: ArmsHypothesis, sample: Sample, metrics: list[str], q: Array
    ) -> None:
        self.q, named = q, q.tolist() if len(q) > 1 else [None]
        super().__init__(hypothesis, sample, [(m, (m,)) for m in metrics], quantiles=named)
        self.values = sample.matrix(metrics)
        self.orders = [
            [_sorted_rows(metric, rows) for metric in self.values] for rows in self.cell_rows
        ]

    def _estimates(self) -> Estimates:
        return self._differences(
            np.ones((1, self.sample.n_rows), dtype=np.uint8), lambda rows: rows
        )

    def _reasons(self) -> Mapping[int, str]:
        return dict.fromkeys(np.flatnonzero(np.isnan(self.observed.value)), "empty in an arm")

    def _row_kernel(self, draws: RowDraws) -> Kernel:
        return lambda block: self._differences(block, draws.units_of)

    def _differences(self, block: Array, units_of: Callable[[Array], Array]) -> Estimates:
        shape = len(self.orders), len(block), len(self.q), len(self.values)
        quantiles, sizes = np.full(shape, np.nan), np.zeros(shape)
        for cell, metric in np.ndindex(shape[0], shape[3]):
            order = self.orders[cell][metric]
            units, values = units_of(order), self.values[metric]
            for draws in chunks(len(block), CACHE // len(order)) if len(order) else []:
                at = cell, draws, slice(None), metric
                quantiles[at], sizes[at] = _quantiles(
                    values, order, block[draws].take(units, axis=1), self.q
                )
        value = np.hstack(
            [(quantiles[t] - quantiles[c]).reshape(len(block), -1) for t, c in self.comparisons]
        )
        n_obs = np.hstack(
            [(sizes[t] + sizes[c]).reshape(len(block), -1) for t, c in self.comparisons]
        )
        return Estimates.of(value, np.nan, np.inf, n_obs)


def _sorted_rows(values: Array, rows: Array) -> Array:
    rows = rows[~np.isnan(values[rows])]
    return rows[np.argsort(values[rows])]


def _quantiles(values: Array, order: Array, counts: Array, q: Array) -> tuple[Array, Array]:
    """NumPy's default quantiles (draws × q) of repeated values, and how many there are."""
    running = counts.cumsum(dtype=np.int64)  # over all draws in turn, so that one search serves
    ends = running[len(order) - 1 :: len(order), None]
    sizes = np.diff(ends, axis=0, prepend=0)
    position = (sizes - 1) * q
    ranks = np.floor(position), np.ceil(position)
    found = (running.searchsorted(ends - sizes + rank.astype(np.int64), "right") for rank in ranks)
    low, high = (values[order[index % len(order)]] for index in found)
    return np.where(sizes > 0, low + (position - ranks[0]) * (high - low), np.nan), sizes
