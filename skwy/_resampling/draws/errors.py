"""Draws that keep the design and make new errors."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from skwy._data.column import read_numbers
from skwy._data.sample import Dataset, Sample
from skwy._resampling.draws.base import Draws
from skwy._utils.typing import Array


@dataclass(frozen=True, kw_only=True)
class ErrorDraws(Draws, ABC):
    @abstractmethod
    def errors(self, block: Array, residuals: Array, rows: Array) -> Array:
        """Draws × outcomes × rows of new errors, from residuals (outcomes × rows) at `rows`."""


@dataclass(frozen=True, kw_only=True)
class Multipliers(ErrorDraws):
    """A block is draws × units of weights for the residuals."""

    are_signs: bool

    def errors(self, block: Array, residuals: Array, rows: Array) -> Array:
        return block[:, None, self.units_of(rows)] * residuals


@dataclass(frozen=True, kw_only=True)
class SignFlips(Multipliers):
    """Signs for the outcomes themselves, which is what a mean's residuals are under the null."""

    #: The columns that a callable sees flipped, and the value that each flips about.
    centres: Mapping[str, float] = field(default_factory=dict)

    @property
    def takes_null_on_trust(self) -> bool:
        return bool(self.centres)

    def dataset(self, sample: Sample, draw: Array) -> Dataset:
        kept = draw[self.units_of(np.arange(sample.n_rows))] > 0
        columns = {name: sample.read(name, read_numbers).values for name in self.centres}
        return sample.replaced(
            {n: np.where(kept, v, 2 * self.centres[n] - v) for n, v in columns.items()}
        )


@dataclass(frozen=True, kw_only=True)
class PermutedErrors(ErrorDraws):
    """A block is draws × rows of the row whose residual each one takes."""

    def errors(self, block: Array, residuals: Array, rows: Array) -> Array:
        place = _places(rows, block.shape[1])
        donors = block[:, rows]
        # Following the permutation past rows that the model lacks gives a permutation of its own.
        lost = np.nonzero(place[donors] < 0)
        while len(lost[0]):
            donors[lost] = block[lost[0], donors[lost]]
            still = place[donors[lost]] < 0
            lost = lost[0][still], lost[1][still]
        return residuals.take(place[donors], axis=1).swapaxes(0, 1)


@dataclass(frozen=True, kw_only=True)
class ResampledErrors(ErrorDraws):
    """A block is draws × 2 × rows of uniforms: a donor, and a spare if the model lacks that row."""

    def errors(self, block: Array, residuals: Array, rows: Array) -> Array:
        n_rows = block.shape[2]
        donors = _places(rows, n_rows)[(block[:, 0, rows] * n_rows).astype(np.intp)]
        if len(rows) < n_rows:
            donors = np.where(donors < 0, (block[:, 1, rows] * len(rows)).astype(np.intp), donors)
        centred = residuals - residuals.sum(axis=1, keepdims=True) / max(len(rows), 1)
        return centred.take(donors, axis=1).swapaxes(0, 1)


@dataclass(frozen=True, kw_only=True)
class _Gaussian(Draws):
    #: Hypotheses × independent normals; times its transpose, it is their covariance.
    factor: Array

    def about(self, hypotheses: Array | slice) -> Self:
        return replace(self, factor=self.factor[hypotheses])


@dataclass(frozen=True, kw_only=True)
class NormalErrors(_Gaussian, ErrorDraws):
    """A block is draws × independent normals × rows."""

    def errors(self, block: Array, residuals: Array, rows: Array) -> Array:
        return self.factor @ block.take(rows, axis=2)


@dataclass(frozen=True, kw_only=True)
class GaussianEstimates(_Gaussian):
    """A block is draws × independent normals, which move the estimates themselves."""

    def deviations(self, block: Array) -> Array:
        return block @ self.factor.T


def _places(rows: Array, n_rows: int) -> Array:
    """Each row's position in `rows`, or -1."""
    place = np.full(n_rows, -1)
    place[rows] = np.arange(len(rows))
    return place
