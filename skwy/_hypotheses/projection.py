"""Statistics that are monotone in a cosine, so that draws can be compared on that scale."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from skwy._utils.typing import Array, Data


@dataclass(frozen=True)
class Projection:
    """Classical tests of fixed outcomes on terms that change with the draw.

    With one term the *fit* is the cosine r, and t = r √(df / (1 - r²)). With q terms it is R², and
    F = (R² / q) / ((1 - R²) / df).
    """

    outcomes: Data  # hypotheses × rows, of unit length; dense or sparse
    #: A block -> terms × rows × draws, orthonormal in each draw; None if some draw is degenerate.
    terms: Callable[[Array], Array | None]
    n_terms: int
    df: float

    def fits(self, terms: Array, hypotheses: Array | slice) -> Array:
        """Hypotheses × draws."""
        outcomes = self.outcomes[hypotheses]
        if self.n_terms == 1:
            return outcomes @ terms[0]
        return sum((np.square(outcomes @ term) for term in terms[1:]), (outcomes @ terms[0]) ** 2)

    def fit_of(self, statistic: Array) -> Array:
        """The least fit that reaches a statistic, less a margin for rounding."""
        with np.errstate(divide="ignore"):
            if self.n_terms == 1:
                return np.sign(statistic) / np.sqrt(1 + self.df / statistic**2) - 1e-14
            return 1 / (1 + self.df / (self.n_terms * np.maximum(statistic, 0))) - 1e-14

    def unexplained(self, fit: Array) -> Array:
        return np.maximum(1 - (fit**2 if self.n_terms == 1 else fit), 0.0)

    def statistic_of(self, fit: Array) -> Array:
        with np.errstate(divide="ignore"):
            ratio = self.df / self.unexplained(fit)
        return fit * np.sqrt(ratio) if self.n_terms == 1 else fit * ratio / self.n_terms
