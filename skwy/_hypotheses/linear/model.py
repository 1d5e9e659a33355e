"""One design with its outcomes, and the conventions for its standard errors, which are Stata's."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skwy._data.grouping import Grouping
from skwy._hypotheses.linear.effects import Effects
from skwy._hypotheses.targets import Fit, Pairs
from skwy._utils.arrays import typical
from skwy._utils.typing import Array


@dataclass(frozen=True)
class Model:
    """Arrays are draws × columns × rows, where one draw stands for all. Nothing is missing."""

    rows: Array  # of the sample
    pairs: Pairs
    cov: str
    lags: int | None
    is_mean: bool
    weights: Array | None
    clusters: Grouping | None
    effects: Effects
    outcomes: Array
    tested: Array
    controls: Array
    instruments: Array | None = None
    offset: Any = 0.0  # what was taken from a mean's outcomes, as 1 × 1 × outcomes

    def with_values(self, **arrays: Array) -> "Model":
        """The model with new columns, less a typical value wherever that changes no estimate."""
        changes: dict[str, Any] = dict(arrays)
        for role, values in arrays.items():
            if self.effects.levels is not None or (self.is_mean and role == "outcomes"):
                centre = typical(values)
                changes[role] = np.subtract(values, centre, order="C")
                if self.is_mean:
                    changes["offset"] = centre.mT
        return replace(self, **changes)

    def only(self, outcomes: Array) -> "Model":
        offset = self.offset[..., outcomes] if self.is_mean else 0.0
        return replace(self, outcomes=self.outcomes[:, outcomes], offset=offset)

    @property
    def width(self) -> int:
        """The numbers that a direct fit holds for each draw."""
        arrays = (
            self.outcomes,
            self.tested,
            self.controls,
            self.effects.indicators,
            self.instruments,
        )
        return max(len(self.rows), 1) * sum(a.shape[1] for a in arrays if a is not None)

    def correction(self, n_obs: Any, rank: Any, n_clusters: Any) -> Array:
        """The small-sample factor of a variance; NaN where there are too few rows or clusters."""
        factor = n_obs / (n_obs - rank)
        if self.clusters is not None:
            factor = n_clusters / (n_clusters - 1) * (n_obs - 1) / (n_obs - rank)
        enough = (n_obs > rank) & np.isfinite(factor)
        return np.where(enough, factor if self.instruments is None else 1.0, np.nan)

    def finish(self, coef: Array, cov: Array, n_obs: Any, rank: Any, n_clusters: Any) -> Fit:
        """The fit, from a covariance without its small-sample factor."""
        factor = self.correction(n_obs, rank, n_clusters)
        df = n_obs - rank if self.clusters is None else n_clusters - 1
        if self.instruments is not None:
            df = np.inf
        cov = cov * factor[:, None, None]
        coef = np.where(np.isnan(cov[:, : coef.shape[1]]), np.nan, coef)
        return Fit(coef, cov, np.full(len(coef), df, float), np.full(len(coef), n_obs, float))
