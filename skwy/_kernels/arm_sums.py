"""The rows of one arm in one segment, summed into moments that add.

A mean is a ratio whose denominator counts rows. So every metric has the same *variables* on each
unit, which is a row or a cluster: whether it is present, its rows, its denominator, and then its
numerator and covariates. The last are less a typical value times the denominator, which saves the
digits of a column such as 1e9 + noise. The *moments* are the sums of their products.
"""

from typing import NamedTuple

import numpy as np

from skwy._data.grouping import Grouping
from skwy._kernels.sums import Summand
from skwy._utils.arrays import dot, take_last, typical
from skwy._utils.typing import Array

PRESENT, ROWS, DENOMINATOR, NUMERATOR = range(4)


class Metrics(NamedTuple):
    """Each array is metrics × rows."""

    numerators: Array
    denominators: Array | None
    covariates: list[Array]


class Cell:
    """Variables are metrics × units, or 1 × units where all metrics share them."""

    def __init__(self, metrics: Metrics, rows: Array, clusters: Grouping | None) -> None:
        self.rows = self.units = rows
        values = [take_last(array, rows) for array in (metrics.numerators, *metrics.covariates)]
        denominator = (
            None if metrics.denominators is None else take_last(metrics.denominators, rows)
        )
        missing = _missing([*values, *([] if denominator is None else [denominator])])
        present = np.ones((1, len(rows))) if missing is None else 1.0 - missing
        shifts = [_shift(array, denominator, missing) for array in values]
        self.shift = np.concatenate(shifts, axis=1)  # metrics × (numerator and covariates)
        if denominator is not None and missing is not None:
            denominator[missing] = 0.0
        self.by_row = self.by_unit = [
            present,
            present,
            present if denominator is None else denominator,
            *values,
        ]
        if clusters is not None:
            present_clusters = Grouping(clusters.codes[rows])
            self.units = clusters.codes[rows[present_clusters.first]]
            sizes = present_clusters.sum(present)
            totals = [
                sizes if array is present else present_clusters.sum(array)
                for array in self.by_row[1:]
            ]
            self.by_unit = [(sizes > 0).astype(float), *totals]


class Products:
    """The products of two cells' variables on the units that they share; usually one cell twice."""

    def __init__(self, a: Cell, b: Cell) -> None:
        self.n_metrics, self.units = len(a.shift), a.units
        left, right = a.by_unit, b.by_unit
        if a is not b:
            self.units, in_a, in_b = np.intersect1d(a.units, b.units, return_indices=True)
            left, right = [v[:, in_a] for v in left], [v[:, in_b] for v in right]
        # A variable may fill several roles, so each distinct product is made once.
        distinct = {frozenset([id(u), id(v)]): (u, v) for u in left for v in right}
        self.factors = list(distinct.values())
        sizes = [max(len(u), len(v)) for u, v in self.factors]
        starts = np.cumsum([0, *sizes])
        metrics = np.arange(self.n_metrics)
        columns = {key: starts[i] + metrics % sizes[i] for i, key in enumerate(distinct)}
        index = [[columns[frozenset([id(u), id(v)])] for v in right] for u in left]
        self.index = np.array(index)

    def summand(self) -> Summand:
        return self.units, np.concatenate([u * v for u, v in self.factors])

    def moments(self, totals: Array) -> Array:
        """Draws × metrics × variables × variables, with the metrics adjacent in memory."""
        return np.moveaxis(totals.take(self.index, axis=1), -1, 1)

    def totals(self, counts: Array | None = None) -> Array:
        """The sums of `summand` for one draw, or for the data."""
        weighted = [(u if counts is None else u * counts[self.units], v) for u, v in self.factors]
        return np.concatenate([dot(u, v) for u, v in weighted])[None]


def _missing(arrays: list[Array]) -> Array | None:
    missing = np.isnan(arrays[0])
    for array in arrays[1:]:
        missing |= np.isnan(array)
    return missing if missing.any() else None


def _shift(values: Array, denominator: Array | None, missing: Array | None) -> Array:
    """Take a typical value out, in place, and return it."""
    if missing is not None:
        values[missing] = np.nan
    if denominator is None:
        centre = typical(values)
        values -= centre
    else:
        centre = typical(values / np.where(denominator == 0, np.nan, denominator))
        values -= centre * denominator
    if missing is not None:
        values[missing] = 0.0
    return centre
