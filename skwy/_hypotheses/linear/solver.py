"""Least squares and two-stage least squares with explicit residuals, for many draws at once.

By the Frisch-Waugh-Lovell theorem, everything is first made orthogonal to the absorbed levels and
the controls. Each coefficient is then the inner product of the outcome with the term's *dual*.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from skwy._data.grouping import Grouping
from skwy._hypotheses.linear.model import Model
from skwy._hypotheses.targets import Fit
from skwy._utils.arrays import dot, reciprocal
from skwy._utils.typing import Array

#: A column that keeps less than this share of its squares is collinear with those before it.
COLLINEAR = 1e-20
#: Residuals with less than this share of the outcome's squares are rounding.
EXACT = 1e-26


class Regressed(NamedTuple):
    slopes: Array  # draws × terms × outcomes
    offset: Any
    residuals: Array
    squares: Array  # the outcomes', against which rounding is judged
    constant: Array  # whether an outcome leaves the tested terms nothing to explain

    @property
    def coef(self) -> Array:
        return self.slopes + self.offset


class Solver:
    """A model's design, factorised.

    `counts` (draws × rows) repeats rows. `drawn` gives each row's drawn cluster: levels and
    clusters that lie inside those are new ones in each repeat.
    """

    def __init__(
        self, model: Model, counts: Array | None = None, drawn: Array | None = None
    ) -> None:
        self.model, self.counts, self.drawn = model, counts, drawn
        self.weight = None if counts is None else counts[:, None]
        if model.weights is not None:
            self.weight = model.weights * (
                np.ones((1, 1, 1)) if self.weight is None else self.weight
            )
        self.root = None if self.weight is None else np.sqrt(self.weight)
        if model.effects.levels is not None:
            totals = (
                model.effects.levels.counts
                if self.weight is None
                else model.effects.levels.sum(self.weight)
            )
            self.level_share = reciprocal(totals)
        self.controls, kept = _orthonormal(
            *self._whitened(_joined(model.effects.indicators, model.controls))
        )
        self.tested, self.tested_squares = self.partialled(model.tested)
        self.instruments, fitted = None, self.tested
        if model.instruments is not None:
            self.instruments, _ = _orthonormal(*self.partialled(model.instruments))
            fitted = _combine(self.tested @ self.instruments.mT, self.instruments)
        self.duals, self.identified, n_tested = _duals(fitted, self.tested_squares)
        self.n_obs = np.array([len(model.rows)]) if counts is None else counts.sum(axis=1)
        self.n_levels = (
            self._count(model.effects.levels)
            if model.effects.counts_levels
            else model.effects.levels is not None
        )
        self.rank = self.n_levels + kept[:, model.effects.n_uncounted :].sum(axis=1) + n_tested
        self.n_clusters = model.clusters and self._count(model.clusters)

    def partialled(self, columns: Array) -> tuple[Array, Array]:
        """Weighted columns without the levels and controls, and their squares before that."""
        columns, squares = self._whitened(columns)
        return _without(columns, self.controls), squares

    @cached_property
    def observed(self) -> Regressed:
        """The regression of the model's own outcomes."""
        return self._regress(self.model.outcomes, self.model.offset)

    def fit(self, outcomes: Array | None = None, offset: Any = 0.0) -> Fit:
        """Fit the model's outcomes, or others whose coefficients are to be moved by `offset`."""
        model = self.model
        regressed = self.observed if outcomes is None else self._regress(outcomes, offset)
        coef, offset, residuals, squares, constant = regressed
        cov, noise = self._covariance(residuals), self._noise(squares)
        exact = cov[:, : coef.shape[1]] <= noise
        hopeless = ~self.identified[..., None] | constant[:, None]
        if exact.any():
            s, t = np.transpose(model.pairs)
            cov = np.where(exact[:, s] | exact[:, t], 0.0, cov)
            coef = np.where(exact & (coef**2 <= noise), 0.0, coef)
            hopeless = hopeless | (exact & self.always_exact)
        coef = np.where(hopeless, np.nan, coef + offset)
        return model.finish(coef, cov, self.n_obs, self.rank, self.n_clusters)

    @cached_property
    def always_exact(self) -> Array:
        """Terms whose variance is 0 for any outcome, as with one cluster in each arm."""
        arbitrary = np.sin(np.arange(1.0, len(self.model.rows) + 1) ** 1.5)
        regressed = self._regress(arbitrary[None, None], 0.0)
        variances = self._covariance(regressed.residuals)[:, : self.duals.shape[1]]
        return variances <= self._noise(regressed.squares)

    def largest_share(self) -> Array:
        """For each term, the most that one row or cluster holds of its dual's squares."""
        squares, clusters = self.duals[0] ** 2, self.model.clusters
        squares = clusters.sum(squares) if clusters else squares
        return squares.max(axis=1, initial=0) * reciprocal(squares.sum(axis=1))

    def _noise(self, squares: Array) -> Array:
        """The variance that rounding alone can give."""
        return EXACT * dot(self.duals, self.duals)[..., None] * squares[:, None]

    def _regress(self, outcomes: Array, offset: Any) -> Regressed:
        outcomes, squares = self.partialled(outcomes)
        slopes = self.duals @ outcomes.mT
        constant = (dot(outcomes, outcomes) <= EXACT * squares) & (not self.model.is_mean)
        residuals = outcomes - _combine(slopes.mT, self.tested)
        return Regressed(slopes, offset, residuals, squares, constant)

    def _whitened(self, columns: Array) -> tuple[Array, Array]:
        if not columns.shape[1]:
            return columns, np.empty((1, 0))
        weighted = columns if self.weight is None else columns * self.weight
        squares, levels = dot(weighted, columns), self.model.effects.levels
        if levels is not None:
            columns = columns - levels.spread(levels.sum(weighted) * self.level_share)
        return columns if self.root is None else columns * self.root, squares

    def _covariance(self, residuals: Array) -> Array:
        model, duals = self.model, self.duals
        s, t = np.transpose(model.pairs)
        if model.cov == "classical":
            variance = dot(residuals, residuals) / self.n_obs[:, None]
            return (duals @ duals.mT)[:, s, t, None] * variance[:, None]
        if model.clusters is None and model.cov == "robust":
            products = duals[:, s] * duals[:, t]
            if self.counts is not None:  # a row's weighted score holds all its repeats
                products /= np.maximum(self.counts[:, None], 1)
            return products @ np.square(residuals).mT
        scores = [dual[:, None] * residuals for dual in duals.swapaxes(0, 1)]
        if model.clusters is None:
            meat = [_newey_west(scores[a], scores[b], model.lags or 0) for a, b in model.pairs]
        else:
            scores = [model.clusters.sum(score) for score in scores]
            copies = self._copies(model.clusters)
            share = 1.0 if copies is None else reciprocal(copies)[:, None]
            meat = [dot(scores[a] * share, scores[b]) for a, b in model.pairs]
        return np.stack(meat, axis=1)

    def _copies(self, groups: Grouping) -> Array | None:
        if self.counts is None or self.drawn is None or not groups.holds_constant(self.drawn):
            return None
        return self.counts[:, groups.first]

    def _count(self, groups: Grouping | None) -> Array:
        assert groups is not None
        if self.counts is None:
            return np.array([groups.size])
        copies = self._copies(groups)
        return (groups.sum(self.counts) > 0 if copies is None else copies).sum(axis=1)


def orthonormal(columns: Array) -> Array:
    """An orthonormal basis of the columns, with zeros in place of collinear ones."""
    return _orthonormal(columns, dot(columns, columns))[0]


def _orthonormal(columns: Array, squares: Array) -> tuple[Array, Array]:
    """Gram-Schmidt, which keeps the columns' order and can drop different ones in each draw."""
    basis, kept = np.empty(columns.shape), np.empty(columns.shape[:2], dtype=bool)
    for j in range(columns.shape[1]):
        column = _without(_without(columns[:, j, None], basis[:, :j]), basis[:, :j])[:, 0]
        left = dot(column, column)
        kept[:, j] = left > COLLINEAR * squares[:, j]
        np.multiply(column, reciprocal(np.sqrt(left) * kept[:, j])[:, None], out=basis[:, j])
    return basis, kept


def _duals(columns: Array, squares: Array) -> tuple[Array, Array, Array]:
    """The duals of the columns, which coefficients are identified, and the columns' rank."""
    if columns.shape[1] == 1:
        left = dot(columns, columns)
        kept = left > COLLINEAR * squares
        return columns * reciprocal(left * kept)[..., None], kept, kept.sum(axis=1)
    basis, kept = _orthonormal(columns, squares)
    scale = reciprocal(np.sqrt(squares * np.ones(kept.shape)))
    triangle = np.triu(basis @ columns.mT) * scale[:, None]
    inverse = np.linalg.inv(triangle + ~kept[..., None] * np.eye(kept.shape[1]))
    # A dropped column's column of the inverse lists the terms that it is confounded with.
    identified: Any = ~((np.abs(inverse) > 1e-7) & ~kept[:, None]).any(axis=2)
    return (scale[..., None] * inverse) @ basis, identified, kept.sum(axis=1)


def _without(columns: Array, basis: Array) -> Array:
    return columns - _combine(columns @ basis.mT, basis) if basis.shape[1] else columns


def _combine(coefficients: Array, columns: Array) -> Array:
    """A matrix product, which NumPy is slow at when the inner length is 1."""
    return coefficients * columns if columns.shape[1] == 1 else coefficients @ columns


def _joined(fixed: Array, controls: Array) -> Array:
    if not fixed.shape[1]:
        return controls
    return np.concatenate([fixed.repeat(len(controls), axis=0), controls], axis=1)


def _newey_west(a: Array, b: Array, lags: int) -> Array:
    total = dot(a, b)
    for lag in range(1, min(lags + 1, a.shape[-1])):
        both_ways = dot(a[..., lag:], b[..., :-lag]) + dot(a[..., :-lag], b[..., lag:])
        total += (1 - lag / (lags + 1)) * both_ways
    return total
