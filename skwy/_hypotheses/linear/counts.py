"""The kernel for draws that repeat rows or clusters."""

from collections.abc import Callable
from typing import Any

import numpy as np

from skwy._data.grouping import Grouping
from skwy._hypotheses.linear.model import Model
from skwy._hypotheses.linear.moments import ByCell, ByCluster, ByRow, Layout, Moments
from skwy._hypotheses.linear.shortcuts import DELICATE, in_slices, mend, nuisance, stays_whole
from skwy._hypotheses.linear.solver import Solver, orthonormal
from skwy._hypotheses.sums import Part, Request
from skwy._hypotheses.targets import Fit
from skwy._resampling.draws import RowDraws
from skwy._utils.arrays import dot, inverse
from skwy._utils.typing import Array

#: A pivot below this is a control that the draw lacks.
_ABSENT = 1e-13
_MOST_CELLS = 8
_MOST_FEATURES = 2**27


def counts_part(solver: Solver, draws: RowDraws) -> Part[Fit]:
    model = solver.model
    units, drawn = draws.units_of(model.rows), draws.clusters_of(model.rows)

    def directly(block: Array, model: Model = model) -> Fit:
        def fit(counts: Array) -> Fit:
            return Solver(model, counts.take(units, axis=1).astype(float), drawn).fit()

        return in_slices(fit, block, model.width)

    is_regular = solver.identified.all() and solver.n_obs > solver.rank
    if is_regular and stays_whole(model, drawn) and _are_few_features(model, drawn):
        kernel = _FromMoments(solver, units, drawn, directly)
        return Part(kernel.requests(), kernel.finish)
    return Part([], lambda totals, block: directly(block))


class _FromMoments:
    """Each draw moves the observed fit a little, in a basis where its Gram matrix is near I."""

    def __init__(
        self,
        solver: Solver,
        units: Array,
        drawn: Array | None,
        directly: Callable[[Array, Model], Fit],
    ) -> None:
        self.model, self.units, self.directly = solver.model, units, directly
        observed, residuals = solver.observed, solver.observed.residuals
        self.coef, self.dead = observed.coef, observed.constant[0]
        self.variance = dot(residuals, residuals) / len(units)
        controls, tested = nuisance(solver), orthonormal(solver.tested)[0]
        instruments = tested[:0] if solver.instruments is None else solver.instruments[0]
        design = np.concatenate([controls, instruments, tested])
        self.to_terms = np.linalg.inv(tested @ solver.tested[0].T)
        self.n_controls, self.n_tested = len(controls), len(tested)
        self.n_uncounted = np.count_nonzero(
            solver.controls[0, : self.model.effects.n_uncounted].any(axis=1)
        )
        self.layout = _layout(self.model, design, residuals[0], units, drawn)

    def requests(self) -> list[Request]:
        """The layout's, and last the numbers of clusters and absorbed levels, if any."""
        model, requests = self.model, self.layout.requests()
        if model.clusters is None and not model.effects.are_absorbed:
            return requests
        firsts = np.zeros((2, len(self.units)))
        for row, groups in zip(firsts, (model.clusters, model.effects.levels), strict=True):
            row[groups.first if groups else []] = 1
        return [*requests, Request.summing(self.units, firsts)]

    def finish(self, totals: list[Array], block: Array) -> Fit:
        model, n_clusters, n_levels = self.model, None, 0
        if model.clusters is not None or model.effects.are_absorbed:
            n_clusters, n_copies = totals.pop().T
            n_levels = n_copies if model.effects.counts_levels else int(model.effects.are_absorbed)
        moments = self.layout.moments(totals)
        estimator, rank, unsure = self._estimator(moments)
        shift = estimator @ moments.cross
        duals = self.to_terms @ estimator[:, -self.n_tested :]
        s, t = np.transpose(model.pairs)
        bread = (duals @ moments.gram @ duals.mT)[:, s, t, None]
        if model.cov == "classical":
            cov = bread * (moments.residual_squares(shift) / moments.n_obs[:, None])[:, None]
        else:
            cov = self.layout.sandwich(totals, block, duals, shift, model.pairs)
        lost = cov[:, : self.n_tested] <= DELICATE * bread[:, : self.n_tested] * self.variance
        coef = np.where(self.dead, np.nan, self.coef + duals @ moments.cross)
        fit = model.finish(coef, cov, moments.n_obs, rank + n_levels - self.n_uncounted, n_clusters)
        delicate = (lost.any(axis=1) | unsure[:, None]) & ~self.dead
        return mend(
            fit, delicate, lambda d, outcomes: self.directly(block[d], model.only(outcomes))
        )

    def _estimator(self, moments: Moments) -> tuple[Array, Array, Array]:
        """The map from cross-moments to coefficients, its rank, and the draws to doubt it in."""
        scale = np.maximum(moments.n_obs, 1)[:, None, None] / len(self.units)
        gram = moments.gram / scale
        if self.model.instruments is None:
            estimator, pivots = inverse(gram, _ABSENT)
            every_pivot = pivots
        else:
            exogenous = slice(gram.shape[1] - self.n_tested)
            regressors = np.r_[: self.n_controls, exogenous.stop : gram.shape[1]]
            first, first_pivots = inverse(gram[:, exogenous, exogenous], _ABSENT)
            slopes = first @ gram[:, exogenous, regressors]
            second, pivots = inverse(gram[:, regressors, exogenous] @ slopes, _ABSENT)
            estimator = np.zeros(gram.shape)
            estimator[:, regressors, exogenous] = second @ slopes.mT
            every_pivot = np.concatenate([first_pivots, pivots], axis=1)
        unsure: Any = ((every_pivot > _ABSENT) & (every_pivot < DELICATE)).any(axis=1)
        unsure |= (pivots[:, -self.n_tested :] < DELICATE).any(axis=1)
        return estimator / scale, (pivots > _ABSENT).sum(axis=1), unsure


def _are_few_features(model: Model, drawn: Array | None) -> bool:
    n_rows, n_outcomes = max(len(model.rows), 1), model.outcomes.shape[1]
    n_columns = model.width // n_rows - n_outcomes + 1
    n_units = n_rows if drawn is None else Grouping(drawn).size
    n_features = n_columns * (n_columns / 2 + n_outcomes)
    return n_features * n_units <= max(_MOST_FEATURES, 8 * model.width)


def _layout(
    model: Model, design: Array, residuals: Array, units: Array, drawn: Array | None
) -> Layout:
    if drawn is not None:
        return ByCluster(design, residuals, units, model.clusters or Grouping(drawn))
    # Equal rows may differ by rounding in the basis, so cells come from the columns as given.
    given = [model.tested, model.controls, model.instruments, model.weights]
    columns = [c for array in given if array is not None for c in array.reshape(-1, len(units))]
    if Grouping.crossing(column[:200] for column in columns).size <= _MOST_CELLS:
        cells = Grouping.crossing(columns)
        if cells.size <= _MOST_CELLS:
            return ByCell(design, residuals, units, cells)
    return ByRow(design, residuals, units)
