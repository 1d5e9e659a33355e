"""Differences in quantiles between arms."""

from collections.abc import Callable, Mapping

import numpy as np

from skwy._data.sample import Sample
from skwy._hypotheses.base import Kernel, nulls
from skwy._hypotheses.experiment.layout import ArmsProblem, Comparison
from skwy._hypotheses.results import Batch
from skwy._resampling.draws import RowDraws
from skwy._utils.arrays import CACHE, chunks
from skwy._utils.typing import Array


class QuantilesProblem(ArmsProblem):
    """Each cell is sorted once. A draw's quantile is then found from its cumulative counts."""

    has_stderr = False

    def __init__(
        self, hypothesis: Comparison, sample: Sample, metrics: list[str], q: Array
    ) -> None:
        super().__init__(hypothesis, sample)
        notes = tuple(f", q={level:g}" for level in q) if len(q) > 1 else ("",)
        self._describe([(name, (name,)) for name in metrics], [], notes)
        self.null, self.q = nulls(hypothesis.null, self.labels), q
        self.values = sample.matrix(metrics)
        self.orders = [[_in_order(own, rows) for own in self.values] for rows in self.cell_rows]

    def _observe(self) -> Batch:
        return self._estimate(np.ones((1, self.sample.n_rows), dtype=np.uint8), lambda rows: rows)

    def reasons(self) -> Mapping[int, str]:
        return self._each_failure("empty in an arm")

    def _counts_kernel(self, draws: RowDraws) -> Kernel:
        return lambda block: self._estimate(block, draws.units_of)

    def _estimate(self, block: Array, units_of: Callable[[Array], Array]) -> Batch:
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
            [(quantiles[t] - quantiles[c]).reshape(len(block), -1) for t, c in self.contests]
        )
        n_obs = np.hstack([(sizes[t] + sizes[c]).reshape(len(block), -1) for t, c in self.contests])
        return Batch.of(value, np.nan, np.inf, n_obs)


def _in_order(values: Array, rows: Array) -> Array:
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
