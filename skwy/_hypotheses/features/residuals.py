"""Features less their least-squares fit on the controls, each on the rows where it has a value."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from skwy._hypotheses.features.columns import Numbers, scale_rows
from skwy._kernels.least_squares import EXACT_FIT_TOL
from skwy._kernels.welch import dense
from skwy._utils.arrays import CACHE, chunks, dot, reciprocal
from skwy._utils.checks import check_size
from skwy._utils.typing import Array, Data

#: A direction that keeps less than this share of its squares is collinear. Sums round at 1e-16.
_COLLINEAR_TOL = 1e-12


@dataclass(frozen=True)
class OwnControls:
    """The controls on the rows that each feature has."""

    basis: Array  # controls × rows, orthonormal on all rows
    missing: sparse.csr_array  # features × rows

    @cached_property
    def whitening(self) -> Array:
        """Features × controls × controls. Times the basis, it is orthonormal on its own rows."""
        lost = np.stack([self.missing @ (self.basis * each).T for each in self.basis], axis=1)
        values, vectors = np.linalg.eigh(np.eye(len(self.basis)) - lost)
        return (
            reciprocal(np.sqrt(np.where(values > _COLLINEAR_TOL, values, 0)))[..., None]
            * vectors.mT
        )

    @property
    def rank(self) -> Array | int:
        return self.whitening.any(axis=2).sum(axis=1) if self.missing.nnz else len(self.basis)

    def coefficients(self, values: Data, features: slice = slice(None)) -> Array:
        """Of the basis, for values that are 0 where missing."""
        products = values @ self.basis.T
        if not self.missing.nnz:
            return products
        whitening = self.whitening[features]
        return (whitening.mT @ (whitening @ products[..., None]))[..., 0]

    def at_missing(self, coefficients: Array) -> sparse.csr_array:
        """Each feature's combination of the basis, on the rows that it lacks."""
        result = self.missing.copy()
        owners = np.arange(result.shape[0]).repeat(np.diff(result.indptr))
        result.data = dot(coefficients[owners], self.basis.T[result.indices])
        return result


@dataclass(frozen=True)
class Residuals:
    """Each feature has `width` orthonormal columns, which are 0 on the rows that it lacks."""

    values: Data  # (features × width) × rows
    #: Sparse values stay sparse: the residuals are ``values - loadings @ controls.basis``.
    loadings: Array | None
    lengths: Array  # of each feature before it was scaled; 0 if nothing was left of it
    controls: OwnControls
    width: int = 1

    def row(self, feature: int) -> Array:
        values = dense(self.values[[feature]])[0]
        if self.loadings is None:
            return values
        return values - self.loadings[feature] @ self.controls.basis


def of_numbers(numbers: Numbers, basis: Array) -> Residuals:
    values, controls = numbers.shifted(), OwnControls(basis, numbers.missing)
    if numbers.is_sparse:
        loadings, squares = controls.coefficients(values), values.power(2).sum(axis=1)
        left = squares - dot(loadings, values @ basis.T)
        lengths = np.sqrt(np.where(left > _COLLINEAR_TOL * squares, left, 0.0))
        if numbers.missing.nnz:  # a fitted value has the residual 0
            values = values + controls.at_missing(loadings)
        scale_rows(values, reciprocal(lengths))
        return Residuals(values, loadings * reciprocal(lengths)[:, None], lengths, controls)
    lengths = np.empty(len(values))
    for chunk in chunks(len(values), CACHE // max(values.shape[1], 1)):
        x = values[chunk]
        lacking = numbers.missing[chunk].nonzero() if numbers.missing.nnz else slice(0)
        squares = dot(x, x)
        for _ in range(2):  # a second pass removes what rounding left in the first
            x -= np.dot(controls.coefficients(x, chunk), basis)
            x[lacking] = 0
        left = dot(x, x)
        lengths[chunk] = np.sqrt(left) * (left > EXACT_FIT_TOL * squares)
        scale_rows(x, reciprocal(lengths[chunk]))
    return Residuals(values, None, lengths, controls)


def category_basis(name: str, codes: Array, basis: Array) -> Array:
    """An orthonormal basis, as some × rows, of what the controls leave of a category's levels."""
    known = ~np.isnan(codes)
    levels, level_of_row = np.unique(codes[known], return_inverse=True)
    check_size(len(levels) * len(codes), f"The indicators of {name!r}", "Pool its rare levels.")
    controls = OwnControls(basis, sparse.csr_array(~known[None], dtype=float))
    own_basis = basis if known.all() else controls.whitening[0] @ basis[:, known]
    # The indicators, scaled to length 1, have the Gram matrix I - shared' shared once cleared.
    scale = 1 / np.sqrt(np.bincount(level_of_row))
    shared = np.array([np.bincount(level_of_row, each) for each in own_basis]) * scale
    values, vectors = np.linalg.eigh(np.eye(len(levels)) - shared.T @ shared)
    kept = values > np.sqrt(_COLLINEAR_TOL)
    whitening = (vectors[:, kept] / np.sqrt(values[kept])).T
    columns = np.zeros((len(whitening), len(codes)))
    columns[:, known] = (whitening * scale)[:, level_of_row] - (whitening @ shared.T) @ own_basis
    return columns
