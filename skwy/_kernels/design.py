"""A regression's columns on its complete rows, and Stata's conventions for its variance.

Arrays are draws × columns × rows, and an axis of one draw stands for all.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from skwy._data.grouping import Grouping
from skwy._kernels import covariance
from skwy._kernels.covariance import Pairs
from skwy._kernels.fixed_effects import CrossTable, Effect, drop_singletons
from skwy._utils.arrays import typical
from skwy._utils.typing import Array

_COLUMNS = ("outcomes", "tested", "controls", "instruments")


class Coefficients(NamedTuple):
    coef: Array  # draws × terms × outcomes
    cov: Array  # draws × pairs of terms × outcomes
    df: Array  # draws × 1
    n_obs: Array  # draws × 1


@dataclass(frozen=True, kw_only=True)
class Design:
    """Outcomes that share their regressors and rows. Nothing is missing."""

    rows: Array  # of the sample
    index: Array  # contrasts × outcomes: where each test stands among the hypotheses
    outcomes: Array
    tested: Array
    controls: Array
    instruments: Array | None = None
    weights: Array | None = None
    clusters: Grouping | None = None
    pairs: Pairs
    cov: str = "robust"
    lags: int = 0
    has_constant: bool = True
    effects: tuple[Effect, ...] = ()  # in the order of `with_effects`
    is_mean: bool = False
    offset: Any = 0.0  # what was taken from a mean's outcomes, as 1 × 1 × outcomes

    @classmethod
    def empty(cls, rows: Array, index: Array, **fields: Any) -> "Design":
        """A design that awaits `with_columns`."""
        for role in ("outcomes", "tested", "controls"):
            fields[role] = np.empty((1, 0, len(rows)))
        return cls(rows=rows, index=index, **fields)

    def with_columns(self, **columns: Array) -> "Design":
        """The design with new columns, less a typical value wherever that changes no estimate."""
        changes: dict[str, Any] = dict(columns)
        for role, values in columns.items():
            if self.has_constant or (self.is_mean and role == "outcomes"):
                centre = typical(values)
                changes[role] = np.subtract(values, centre, order="C")
                if self.is_mean:
                    changes["offset"] = centre.mT
        return replace(self, **changes)

    def with_effects(self, effects: Sequence[Effect], kept: Array) -> "Design":
        """The design with effects on more rows, of which it has those at `kept`.

        The largest effect comes first, and then those that are nested in the clusters. Whether one
        is nested is settled here, on the data, and draws keep to it.
        """
        placed = []
        for effect in effects if len(kept) else []:
            levels = Grouping(effect.levels.codes[kept])
            is_nested = self.clusters is not None and levels.holds_constant(self.clusters.codes)
            placed.append(
                replace(effect, levels=levels, is_nested=is_nested and effect.is_absorbed)
            )
        # Beside nested effects, k depends on which effect is first, and it is never a control.
        any_nested = any(effect.is_nested for effect in placed)
        placed.sort(key=lambda effect: (any_nested and not effect.is_absorbed, -effect.levels.size))
        further = sorted(placed[1:], key=lambda effect: not effect.is_nested)
        return replace(self, effects=(*placed[:1], *further))

    def without_singletons(self, effects: Sequence[Effect]) -> "Design":
        """The design less the rows that are alone in a level of one of these effects."""
        kept = np.flatnonzero(drop_singletons(effects, np.ones(len(self.rows))))
        if len(kept) == len(self.rows):
            return self
        arrays = {name: getattr(self, name) for name in ("rows", "weights", *_COLUMNS)}
        changes = {name: x.take(kept, axis=-1) for name, x in arrays.items() if x is not None}
        clusters = self.clusters and Grouping(self.clusters.codes[kept])
        return replace(self, clusters=clusters, **changes).with_effects(self.effects, kept)

    def subset(self, outcomes: Array) -> "Design":
        offset = self.offset[..., outcomes] if self.is_mean else 0.0
        return replace(self, outcomes=self.outcomes[:, outcomes], offset=offset)

    @cached_property
    def levels(self) -> Grouping | None:
        """The groups whose means are subtracted: the first effect's, or one for the constant."""
        if self.effects:
            return self.effects[0].levels
        return Grouping(np.zeros(len(self.rows), dtype=np.intp)) if self.has_constant else None

    @cached_property
    def cross_table(self) -> CrossTable | None:
        levels = [effect.levels for effect in self.effects]
        return CrossTable(levels[0], levels[1:]) if len(levels) > 1 else None

    @property
    def n_columns(self) -> int:
        arrays = (getattr(self, role) for role in _COLUMNS)
        return sum(array.shape[1] for array in arrays if array is not None)

    @property
    def n_values(self) -> int:
        """The size of the arrays that a direct fit holds for each draw."""
        size, table = max(len(self.rows), 1) * self.n_columns, self.cross_table
        if table is not None:
            size += table.n_values
        return size

    def clusters_lie_within(self, drawn: Array | None) -> bool:
        """Whether a draw treats all rows of each cluster alike."""
        return self.clusters is None or (drawn is not None and self.clusters.holds_constant(drawn))

    def stays_swept(self, drawn: Array | None) -> bool:
        """Whether no draw moves the means of the first effect, as it treats each level as one."""
        return bool(self.effects) and self.effects[0].lies_within(drawn)

    def n_indicators(self, drawn: Array | None) -> int:
        """How many columns stand for the effects, in a kernel that works from sums."""
        effects = self.effects[1:] if self.stays_swept(drawn) else self.effects
        return sum(effect.levels.size for effect in effects)

    def correction(self, n_obs: Array, rank: Array, n_clusters: Array | None) -> Array:
        """The small-sample factor; NaN for too few rows or clusters. `ivregress` has none."""
        factor = covariance.small_sample_factor(n_obs, rank, n_clusters)
        is_enough = (n_obs > rank) & (n_obs > self.lags) & np.isfinite(factor)
        return np.where(is_enough, factor if self.instruments is None else 1.0, np.nan)

    def corrected(
        self, coef: Array, cov: Array, n_obs: Array, rank: Array, n_clusters: Array | None
    ) -> Coefficients:
        """Add Stata's small-sample factor and degrees of freedom: n - k, or clusters - 1."""
        df: Any = n_obs - rank if n_clusters is None else n_clusters - 1
        if self.instruments is not None:
            df = np.inf
        cov = cov * self.correction(n_obs, rank, n_clusters)[:, None, None]
        coef = np.where(np.isnan(cov[:, : coef.shape[1]]), np.nan, coef)
        df, n_obs = (np.full(len(coef), each, float)[:, None] for each in (df, n_obs))
        return Coefficients(coef, cov, df, n_obs)
