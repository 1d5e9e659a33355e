"""Joint covariances from the rows' influence on the estimates."""

from dataclasses import dataclass, replace

import numpy as np

from skwy._data.grouping import Grouping
from skwy._utils.arrays import reciprocal
from skwy._utils.checks import check_size
from skwy._utils.typing import Array


@dataclass(frozen=True)
class Influence:
    """What some rows add to the errors of some hypotheses: `loadings` times the `variables`."""

    places: Array  # the hypotheses
    rows: Array
    variables: list[Array]  # each is some × rows
    loadings: Array | None = None  # hypotheses × all variables; by default the identity

    def among(self, places: Array) -> "Influence":
        return replace(self, places=places[self.places])

    def values(self) -> Array:
        stacked = _finite(np.concatenate(self.variables))
        return stacked if self.loadings is None else _finite(self.loadings) @ stacked

    def covariance(self) -> Array:
        gram = _finite(np.block([[a @ b.T for b in self.variables] for a in self.variables]))
        if self.loadings is None:
            return gram
        loadings = _finite(self.loadings)
        return loadings @ gram @ loadings.T


def joint_factor(
    pieces: list[Influence], size: int, n_rows: int, clusters: Grouping | None
) -> Array:
    """A matrix with `size` rows which, times its transpose, is the joint covariance."""
    n_units = clusters.size if clusters else n_rows
    remedy = "Test fewer hypotheses, or use Bootstrap or StratifiedPermutation."
    if clusters is None and size <= n_units and _are_disjoint(pieces, n_rows):
        check_size(size * size, "The joint covariance", remedy)
        covariance = np.zeros((size, size))
        for piece in pieces:
            covariance[np.ix_(piece.places, piece.places)] += piece.covariance()
        return _square_root(covariance)
    check_size(size * n_units, "The joint covariance", remedy)
    by_unit = np.zeros((size, n_units))
    for piece in pieces:
        units, values = piece.rows, piece.values()
        if clusters is not None:
            present = Grouping(clusters.codes[units])
            units, values = clusters.codes[units[present.first]], present.sum(values)
        by_unit[np.ix_(piece.places, units)] += values
    return by_unit if size > n_units else _square_root(by_unit @ by_unit.T)


def _finite(values: Array) -> Array:
    """What cannot be estimated has no influence."""
    return np.nan_to_num(values, posinf=0.0, neginf=0.0)


def _are_disjoint(pieces: list[Influence], n_rows: int) -> bool:
    covered = np.zeros(n_rows, dtype=bool)
    for piece in pieces:
        covered[piece.rows] = True
    return np.count_nonzero(covered) == sum(len(piece.rows) for piece in pieces)


def _square_root(covariance: Array) -> Array:
    """From the symmetric root of the correlations, which is unique and has no units."""
    scale = np.sqrt(np.abs(covariance.diagonal()))
    values, vectors = np.linalg.eigh(covariance * np.outer(reciprocal(scale), reciprocal(scale)))
    return scale[:, None] * (vectors * np.sqrt(np.where(values > 1e-12, values, 0.0))) @ vectors.T
