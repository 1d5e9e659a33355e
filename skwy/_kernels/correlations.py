"""Classical tests of many outcomes on the same terms, as one matrix product.

With one term, t = r √(df / (1 - r²)), where r is the correlation of the outcome with the term. With
q terms, F = (R² / q) / ((1 - R²) / df). Both rise with the *fit*, r or R², so draws can be compared
with the data on that scale, and their statistics are never formed.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from skwy._procedures.shortcuts import BlockCounter, BlockCounts, Ranking
from skwy._procedures.stepdown import count_exceedances
from skwy._utils.typing import Array, Data

#: A fit this close below a threshold reaches it, since a product of unit vectors rounds so much.
_FIT_TOL = 1e-14


@dataclass(frozen=True)
class Correlations:
    outcomes: Data  # hypotheses × rows, of unit length; dense or sparse
    #: A block -> terms × rows × draws, orthonormal in each draw; None if some draw is degenerate.
    terms: Callable[[Array], Array | None]
    n_terms: int
    df: float

    @property
    def steps(self) -> int:
        return sum(self.outcomes.shape) + self.outcomes.size // 64  # a product is that quick

    def counter(self, ranking: Ranking) -> BlockCounter | None:
        if not ranking.is_shared:
            return None
        thresholds, sides = self.fit_of(ranking.thresholds), ranking.distribution.side

        def count(block: Array) -> BlockCounts | None:
            if (terms := self.terms(block)) is None:
                return None

            def scores(chunk: slice) -> Array:
                fits, side = self.fits(terms, ranking.order[chunk]), sides[chunk, None]
                return np.multiply(fits, side, out=fits) if sides[0] else np.abs(fits, out=fits)

            *counts, maxima = count_exceedances(scores, len(block), thresholds, ranking.stepdown)
            return BlockCounts(counts[0], counts[1], self.statistic_of(maxima))

        return count

    def fits(self, terms: Array, hypotheses: Array | slice) -> Array:
        """r or R², as hypotheses × draws."""
        outcomes = self.outcomes[hypotheses]
        if self.n_terms == 1:
            return outcomes @ terms[0]
        return sum((np.square(outcomes @ term) for term in terms[1:]), (outcomes @ terms[0]) ** 2)

    def fit_of(self, statistic: Array) -> Array:
        """The least fit that reaches a statistic."""
        with np.errstate(divide="ignore"):
            if self.n_terms == 1:
                return np.sign(statistic) / np.sqrt(1 + self.df / statistic**2) - _FIT_TOL
            return 1 / (1 + self.df / (self.n_terms * np.maximum(statistic, 0))) - _FIT_TOL

    def unexplained(self, fit: Array) -> Array:
        """1 - R²."""
        return np.maximum(1 - (fit**2 if self.n_terms == 1 else fit), 0.0)

    def statistic_of(self, fit: Array) -> Array:
        with np.errstate(divide="ignore"):
            ratio = self.df / self.unexplained(fit)
        return fit * np.sqrt(ratio) if self.n_terms == 1 else fit * ratio / self.n_terms
