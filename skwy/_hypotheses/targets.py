"""From a model's coefficients to the quantities that are tested."""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from skwy._hypotheses.contrasts import Contrast, parse
from skwy._hypotheses.results import Batch
from skwy._utils.arrays import dot, solve
from skwy._utils.checks import as_names
from skwy._utils.typing import Array, Names

Pairs = list[tuple[int, int]]


class Fit(NamedTuple):
    coef: Array  # draws × terms × outcomes
    cov: Array  # draws × pairs of terms × outcomes; the first pairs are the variances
    df: Array  # draws
    n_obs: Array  # draws


class Targets:
    """The terms themselves, or contrasts of them by the delta method."""

    df_num = 0

    def __init__(self, terms: Sequence[str], contrasts: Names = None) -> None:
        if contrasts is None:
            self.contrasts = [Contrast.of_term(term, i) for i, term in enumerate(terms)]
        else:
            self.contrasts = [parse(text, terms) for text in as_names(contrasts)]
        if not self.contrasts:
            raise ValueError("There is nothing to test: name at least one term or contrast.")
        self.names = [contrast.text for contrast in self.contrasts]
        self.terms = [contrast.terms for contrast in self.contrasts]
        self.n_terms = len(terms)
        self.pairs = _pairs(self.n_terms, self.terms)

    @property
    def vanish_at_zero(self) -> bool:
        """Whether each null holds when no term has an effect."""
        return all(contrast(np.zeros(self.n_terms))[0] == 0 for contrast in self.contrasts)

    def estimate(self, fit: Fit, which: Sequence[int] | None = None) -> Batch:
        """Draws × targets × outcomes."""
        which = range(len(self.names)) if which is None else which
        parts = [self._delta_method(self.contrasts[j], fit) for j in which]
        return Batch.joined([part.map(lambda field: field[:, None]) for part in parts], axis=1)

    def restricted(self, j: int, coef: Array, bread: Array, null: Array) -> Array:
        """The best-fitting coefficients (terms × outcomes) at which target `j` equals `null`."""
        contrast, point = self.contrasts[j], coef
        for _ in range(1 if contrast.is_linear else 100):
            value, gradient = contrast(point)
            slopes = np.zeros(coef.shape)
            for term, slope in gradient.items():
                slopes[term] = slope
            direction = bread @ slopes
            gap = value - null + (slopes * (coef - point)).sum(axis=0)
            step = coef - direction * gap / (slopes * direction).sum(axis=0) - point
            point = point + step * (1.0 if contrast.is_linear else 0.5)  # damped, to converge
        missed = np.abs(contrast(point)[0] - null) > 1e-6 * np.abs(contrast(coef)[0] - null) + 1e-12
        return point if contrast.is_linear else np.where(missed, np.nan, point)

    def _delta_method(self, contrast: Contrast, fit: Fit) -> Batch:
        coef = fit.coef.swapaxes(0, 1)
        value, gradient = contrast(coef)
        variance = gross = sum(slope**2 * fit.cov[:, term] for term, slope in gradient.items())
        if len(gradient) > 1:
            for s, t in combinations(contrast.terms, 2):
                covariance = fit.cov[:, self.pairs.index((s, t))]
                variance = variance + 2 * gradient[s] * gradient[t] * covariance
            # What is left of an exact cancellation is rounding.
            variance = np.where(variance <= 1e-14 * gross, 0.0, variance)
            size = sum(np.abs(slope * coef[term]) for term, slope in gradient.items())
            value = np.where((variance == 0) & (np.abs(value) <= 1e-12 * size), 0.0, value)
        df = fit.df[:, None] if contrast.is_linear else np.inf
        return Batch.of(value, np.sqrt(variance), df, fit.n_obs[:, None])


class JointTest(Targets):
    """The F test that all the terms are 0."""

    def __init__(self, name: str, terms: Sequence[str]) -> None:
        super().__init__(terms)
        self.df_num = self.n_terms
        self.names, self.terms = [name], [list(range(self.n_terms))]
        self.pairs = _pairs(self.n_terms, self.terms)

    def estimate(self, fit: Fit, which: Sequence[int] | None = None) -> Batch:
        coef = fit.coef.mT
        covariance = np.empty((*coef.shape, self.n_terms))
        s, t = np.transpose(self.pairs)
        covariance[..., s, t] = covariance[..., t, s] = fit.cov.mT
        wald = dot(coef, solve(covariance, coef))
        exact = ~fit.cov.any(axis=1)  # as for t: infinite if there is a difference, else 0/0
        value = np.where(exact, coef.any(axis=-1), wald / self.n_terms)
        batch = Batch.of(value, 1.0 - exact, fit.df[:, None], fit.n_obs[:, None])
        return batch.map(lambda field: field[:, None])

    def restricted(self, j: int, coef: Array, bread: Array, null: Array) -> Array:
        return np.zeros(coef.shape)


def _pairs(n_terms: int, groups: list[list[int]]) -> Pairs:
    """The entries of the covariance that the targets need."""
    crossed = {pair for terms in groups for pair in combinations(terms, 2)}
    return [(term, term) for term in range(n_terms)] + sorted(crossed)
