"""Least squares and two-stage least squares with explicit residuals, for many draws at once.

By the Frisch-Waugh-Lovell theorem, the tested terms X and the outcomes y are first made orthogonal
to the fixed effects and the controls. Then β = Ay, where A = (X'X)⁻¹X' is `pinv`. With instruments,
X in A is replaced by its projection on them.

Arrays are draws × columns × rows, and an axis of one draw stands for all.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from skwy._data.grouping import Grouping
from skwy._kernels import covariance
from skwy._kernels.covariance import Pairs
from skwy._utils.arrays import dot, reciprocal, take_last, typical
from skwy._utils.typing import Array

#: A column that keeps less than this share of its squares is collinear with those before it.
COLLINEAR_TOL = 1e-20
#: Residuals with less than this share of the outcome's squares are rounding.
EXACT_FIT_TOL = 1e-26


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
    #: The groups that are swept out by demeaning: one for an intercept, or the absorbed levels.
    levels: Grouping | None
    absorbs: bool = False
    #: The levels of any further absorbed columns, as 1 × indicators × rows.
    indicators: Array
    #: Levels that are nested in the clusters do not count in k, but for one constant.
    levels_count_in_k: bool = False
    n_nested_indicators: int = 0  # they come first
    is_mean: bool = False
    offset: Any = 0.0  # what was taken from a mean's outcomes, as 1 × 1 × outcomes

    @classmethod
    def empty(cls, rows: Array, index: Array, has_constant: bool = True, **fields: Any) -> "Design":
        """A design that awaits `with_columns`."""
        levels = Grouping(np.zeros(len(rows), dtype=np.intp)) if has_constant else None
        for role in ("outcomes", "tested", "controls", "indicators"):
            fields[role] = np.empty((1, 0, len(rows)))
        return cls(rows=rows, index=index, levels=levels, **fields)

    def with_columns(self, **columns: Array) -> "Design":
        """The design with new columns, less a typical value wherever that changes no estimate."""
        changes: dict[str, Any] = dict(columns)
        for role, values in columns.items():
            if self.levels is not None or (self.is_mean and role == "outcomes"):
                centre = typical(values)
                changes[role] = np.subtract(values, centre, order="C")
                if self.is_mean:
                    changes["offset"] = centre.mT
        return replace(self, **changes)

    def subset(self, outcomes: Array) -> "Design":
        offset = self.offset[..., outcomes] if self.is_mean else 0.0
        return replace(self, outcomes=self.outcomes[:, outcomes], offset=offset)

    @property
    def n_columns(self) -> int:
        arrays = self.outcomes, self.tested, self.controls, self.indicators, self.instruments
        return sum(array.shape[1] for array in arrays if array is not None)

    def groups_lie_within(self, drawn: Array | None) -> bool:
        """Whether a draw treats all rows of each cluster, and of each absorbed level, alike."""
        groupings = filter(None, [self.clusters, self.levels if self.absorbs else None])
        return all(drawn is not None and groups.holds_constant(drawn) for groups in groupings)

    def correction(self, n_obs: Array, rank: Array, n_clusters: Array | None) -> Array:
        """The small-sample factor; NaN for too few rows or clusters. `ivregress` has none."""
        factor = covariance.small_sample_factor(n_obs, rank, n_clusters)
        is_enough = (n_obs > rank) & np.isfinite(factor)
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


class LeastSquares:
    """A design, factorised. Weighted columns are multiplied by the roots of the weights.

    `counts` (draws × rows) repeats rows. `drawn` gives each row's drawn cluster: levels and
    clusters that lie inside those are new ones in each repeat.
    """

    def __init__(
        self, design: Design, counts: Array | None = None, drawn: Array | None = None
    ) -> None:
        self.design, self.counts, self.drawn = design, counts, drawn
        self.weights = None if counts is None else counts[:, None]
        if design.weights is not None:
            self.weights = design.weights * (
                np.ones((1, 1, 1)) if counts is None else counts[:, None]
            )
        self.root_weights = None if self.weights is None else np.sqrt(self.weights)

        controls = design.controls
        if design.indicators.shape[1]:
            controls = np.concatenate([design.indicators.repeat(len(controls), 0), controls], 1)
        #: An orthonormal basis, with zeros for collinear columns.
        self.controls, is_kept = _gram_schmidt(*self._demeaned(controls))
        self.tested, tested_squares = self.partial_out(design.tested)
        self.instruments, projected = None, self.tested
        if design.instruments is not None:
            self.instruments, _ = _gram_schmidt(*self.partial_out(design.instruments))
            projected = _product(self.tested @ self.instruments.mT, self.instruments)
        self.pinv, self.identified, n_tested = _pseudo_inverse(projected, tested_squares)

        self.n_obs = np.array([len(design.rows)]) if counts is None else counts.sum(axis=1)
        self.n_clusters = None if design.clusters is None else self._count(design.clusters)
        self.rank = is_kept[:, design.n_nested_indicators :].sum(axis=1) + n_tested
        if design.levels is not None:
            self.rank = self.rank + (self._count(design.levels) if design.levels_count_in_k else 1)

    def partial_out(self, columns: Array) -> tuple[Array, Array]:
        """The columns without the fixed effects and controls, and their squares before that."""
        columns, squares = self._demeaned(columns)
        return _project_out(columns, self.controls), squares

    def fit(self, outcomes: Array | None = None, offset: Any = 0.0) -> Coefficients:
        """Fit the design's outcomes, or others whose coefficients are to be moved by `offset`."""
        if outcomes is None:
            (slopes, residuals, squares, is_constant), offset = self._observed, self.design.offset
        else:
            slopes, residuals, squares, is_constant = self._regress(outcomes)
        cov, rounding = self._covariance(residuals), self._rounding_variance(squares)
        inestimable = ~self.identified[..., None] | is_constant[:, None]
        is_exact = cov[:, : slopes.shape[1]] <= rounding
        if is_exact.any():
            s, t = np.transpose(self.design.pairs)
            cov = np.where(is_exact[:, s] | is_exact[:, t], 0.0, cov)
            slopes = np.where(is_exact & (slopes**2 <= rounding), 0.0, slopes)
            inestimable = inestimable | (is_exact & self.never_varies)
        coef = np.where(inestimable, np.nan, slopes + offset)
        return self.design.corrected(coef, cov, self.n_obs, self.rank, self.n_clusters)

    # The fit of the design's own outcomes, where there is one draw.

    @property
    def coef(self) -> Array:
        """Terms × outcomes."""
        slopes, _, _, _ = self._observed
        return (slopes + self.design.offset)[0]

    @property
    def residuals(self) -> Array:
        """Outcomes × rows."""
        _, residuals, _, _ = self._observed
        return residuals[0]

    @property
    def is_constant(self) -> Array:
        """The outcomes that leave the tested terms nothing to explain."""
        _, _, _, is_constant = self._observed
        return is_constant[0]

    @cached_property
    def never_varies(self) -> Array:
        """Terms whose variance is 0 for any outcome, as with one cluster in each arm."""
        arbitrary = np.sin(np.arange(1.0, len(self.design.rows) + 1) ** 1.5)
        _, residuals, squares, _ = self._regress(arbitrary[None, None])
        variances = self._covariance(residuals)[:, : self.pinv.shape[1]]
        return variances <= self._rounding_variance(squares)

    def nuisance_basis(self) -> Array:
        """An orthonormal basis (columns × rows) of the intercept and the controls."""
        design, controls = self.design, self.controls[0]
        controls = controls[controls.any(axis=1)]
        if design.levels is None or design.absorbs:
            return controls
        constant = np.ones(len(design.rows)) if design.weights is None else np.sqrt(design.weights)
        return np.vstack([constant / np.linalg.norm(constant), controls])

    @cached_property
    def _observed(self) -> tuple[Array, Array, Array, Array]:
        return self._regress(self.design.outcomes)

    def _regress(self, outcomes: Array) -> tuple[Array, Array, Array, Array]:
        """Slopes, residuals, the outcomes' sums of squares, and whether each is constant."""
        outcomes, squares = self.partial_out(outcomes)
        slopes = self.pinv @ outcomes.mT
        is_explained = dot(outcomes, outcomes) <= EXACT_FIT_TOL * squares
        residuals = outcomes - _product(slopes.mT, self.tested)
        return slopes, residuals, squares, is_explained & (not self.design.is_mean)

    def _demeaned(self, columns: Array) -> tuple[Array, Array]:
        if not columns.shape[1]:
            return columns, np.empty((1, 0))
        weighted = columns if self.weights is None else columns * self.weights
        squares, levels = dot(weighted, columns), self.design.levels
        if levels is not None:
            columns = columns - levels.spread(levels.sum(weighted) * self._inverse_level_weights)
        return columns if self.root_weights is None else columns * self.root_weights, squares

    @cached_property
    def _inverse_level_weights(self) -> Array:
        levels = self.design.levels
        assert levels is not None
        return reciprocal(levels.counts if self.weights is None else levels.sum(self.weights))

    def _covariance(self, residuals: Array) -> Array:
        design, pairs = self.design, self.design.pairs
        if design.cov == "classical":
            bread = covariance.pair_products(self.pinv, pairs).sum(axis=-1)
            return covariance.classical(bread, dot(residuals, residuals), self.n_obs)
        # The weighted score of a row or cluster is the sum over its c repeats. They count apart,
        # so its square is c times too large.
        if design.cov == "robust" and design.clusters is None:
            repeats = None if self.counts is None else np.maximum(self.counts[:, None], 1)
            return covariance.robust(self.pinv, np.square(residuals).mT, pairs, repeats)
        scores = [a[:, None] * residuals for a in self.pinv.swapaxes(0, 1)]
        if design.clusters is None:
            return covariance.newey_west(scores, pairs, design.lags)
        copies = self._copies(design.clusters)
        scores = [design.clusters.sum(score) for score in scores]
        return covariance.clustered(
            scores, pairs, None if copies is None else reciprocal(copies)[:, None]
        )

    def _rounding_variance(self, squares: Array) -> Array:
        return EXACT_FIT_TOL * dot(self.pinv, self.pinv)[..., None] * squares[:, None]

    def _copies(self, groups: Grouping) -> Array | None:
        """How often each group is drawn, if groups are drawn whole."""
        if self.counts is None or self.drawn is None or not groups.holds_constant(self.drawn):
            return None
        return self.counts[:, groups.first]

    def _count(self, groups: Grouping) -> Array:
        """The number of groups in each draw."""
        if self.counts is None:
            return np.array([groups.size])
        copies = self._copies(groups)
        return (groups.sum(self.counts) > 0 if copies is None else copies).sum(axis=1)


def by_missing_rows(
    values: Array, outcomes: Array, rows: Array
) -> Iterator[tuple[Array, Array, Array]]:
    """Sets of outcomes that lack the same rows, with the rows that they have and their values."""
    is_all = len(outcomes) == len(values)
    values = take_last(values, rows) if is_all else values[np.ix_(outcomes, rows)]
    present = ~np.isnan(values)
    if present.all():
        yield outcomes, rows, values
        return
    sets = defaultdict(list)
    for position, pattern in enumerate(present):
        sets[pattern.tobytes()].append(position)
    for members in sets.values():
        kept = present[members[0]]
        yield outcomes[members], rows[kept], values[members].compress(kept, axis=1)


def orthonormal(columns: Array) -> Array:
    """An orthonormal basis of the columns, with zeros in place of collinear ones."""
    return _gram_schmidt(columns, dot(columns, columns))[0]


def _gram_schmidt(columns: Array, squares: Array) -> tuple[Array, Array]:
    """Unlike LAPACK's QR, it keeps the columns' order and can drop different ones in each draw."""
    basis, is_kept = np.empty(columns.shape), np.empty(columns.shape[:2], dtype=bool)
    for j in range(columns.shape[1]):
        # A second pass removes what rounding left in the first.
        column = _project_out(_project_out(columns[:, j, None], basis[:, :j]), basis[:, :j])[:, 0]
        left = dot(column, column)
        is_kept[:, j] = left > COLLINEAR_TOL * squares[:, j]
        np.multiply(column, reciprocal(np.sqrt(left) * is_kept[:, j])[:, None], out=basis[:, j])
    return basis, is_kept


def _pseudo_inverse(columns: Array, squares: Array) -> tuple[Array, Array, Array]:
    """R⁻¹Q' of X = QR, which coefficients are identified, and the rank."""
    if columns.shape[1] == 1:
        left = dot(columns, columns)
        is_kept = left > COLLINEAR_TOL * squares
        return columns * reciprocal(left * is_kept)[..., None], is_kept, is_kept.sum(axis=1)
    q, is_kept = _gram_schmidt(columns, squares)
    scale = reciprocal(np.sqrt(squares * np.ones(is_kept.shape)))
    r = np.triu(q @ columns.mT) * scale[:, None]
    r_inverse = np.linalg.inv(r + ~is_kept[..., None] * np.eye(is_kept.shape[1]))
    # A dropped column's column of the inverse lists the terms that it is confounded with.
    identified: Any = ~((np.abs(r_inverse) > 1e-7) & ~is_kept[:, None]).any(axis=2)
    return (scale[..., None] * r_inverse) @ q, identified, is_kept.sum(axis=1)


def _project_out(columns: Array, basis: Array) -> Array:
    return columns - _product(columns @ basis.mT, basis) if basis.shape[1] else columns


def _product(coefficients: Array, columns: Array) -> Array:
    """A matrix product, which NumPy is slow at when the inner length is 1."""
    return coefficients * columns if columns.shape[1] == 1 else coefficients @ columns
