"""Differences in means and in ratios between arms, from rows: their moments, and their draws."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from skwy._data.grouping import Grouping
from skwy._data.sample import Sample
from skwy._data.summed import Columns
from skwy._hypotheses.arms.layout import ArmsHypothesis, BoundArms, Comparison
from skwy._hypotheses.arms.metrics import MetricValues
from skwy._hypotheses.arms.moments import BoundMoments, CellMoments, Metrics, joined
from skwy._kernels.arm_shapes import ArmUnits
from skwy._kernels.arm_sums import DENOMINATORS, PRESENT, RATIOS, Cell, Products, Ratio
from skwy._kernels.arm_tests import Arm
from skwy._kernels.contrasts import each_term, estimate_contrasts
from skwy._kernels.error_shape import power_sums
from skwy._kernels.influence import Influence, scaled_residuals
from skwy._kernels.least_squares import Design, LeastSquares, by_missing_rows
from skwy._kernels.residual_draws import rescaled, residual_kernel
from skwy._kernels.sums import Kernel, refit_ill_conditioned, weighted_sums
from skwy._procedures.statistics import Estimates
from skwy._resampling.base import Draws
from skwy._resampling.residuals import ResidualDraws
from skwy._resampling.rows import RowDraws
from skwy._utils.typing import Array


class BoundMeans(BoundMoments):
    """Each cell holds its rows, which a draw sums again with its own weights."""

    def __init__(
        self,
        hypothesis: ArmsHypothesis,
        sample: Sample,
        metrics: Metrics,
        covariates: list[list[Columns]],
        relative: bool,
    ) -> None:
        super().__init__(hypothesis, sample, metrics, covariates, relative)
        self.values = MetricValues(sample, [c for _, c in metrics], covariates, self.cell_rows)
        self.cells = self._cells(self.values.ratios())
        self.products = self._products(self.cells)

    def kernel(self, draws: Draws) -> Kernel | None:
        if not isinstance(draws, ResidualDraws):
            return super().kernel(draws)
        solvers, observed, arm = self._linearised, self.observed.estimates, each_term(["arm"])
        kernel = residual_kernel(solvers, arm, self.observed.null, draws)
        fits = [(s.design.index, estimate_contrasts(arm, s.fit(), s.design.pairs)) for s in solvers]
        regressed = Estimates.gather(fits, 1, len(self.null))
        factor = np.nan_to_num(observed.stderr / regressed.stderr, nan=1.0)
        return rescaled(kernel, factor, observed)

    def residuals(self) -> list[Influence]:
        return [piece for solver in self._linearised for piece in scaled_residuals(solver)]

    @cached_property
    def _moments(self) -> CellMoments:
        return {key: each.moments(each.totals()) for key, each in self.products.items()}

    @cached_property
    def _arms(self) -> list[Arm]:
        return _as_arms(self.cells, self._moments)

    def _cubes(self, cell: int) -> Callable[[Array], Array]:
        return self.cells[cell].influence_cubes

    def _units(self, cell: int) -> ArmUnits:
        d2, _, d4 = power_sums(self.cells[cell].by_unit[DENOMINATORS][0])
        return ArmUnits(d2, d4, self.cells[cell].n_events())

    def _variables_by_row(self, cell: int) -> tuple[Array, list[Array]]:
        return self.cells[cell].rows, self.cells[cell].by_row[RATIOS]

    def _rebound(self, sample: Sample) -> BoundArms:
        bound = super()._rebound(sample)
        assert isinstance(bound, BoundMeans)
        bound.tests_contrasts = self.tests_contrasts
        return bound

    def _row_kernel(self, draws: RowDraws) -> Kernel | None:
        if draws.clusters is not self.sample.clusters:
            return None
        # A draw has its own means of the covariates, and so its own value for a missing one.
        values, refills = self.values, self.values.has_gaps
        cells = self._cells(values.ratios_and_gaps()) if refills else self.cells
        products = self._products(cells) if refills else self.products
        summands = [each.summand() for each in products.values()]
        sums_of = weighted_sums(
            [*summands, values.summand(draws.units_of)] if refills else summands
        )
        varies = joined(self._tests).stderr > 0

        def evaluate(block: Array) -> Estimates:
            def refit(some: Array, hypotheses: Array) -> Estimates:
                exact = Estimates.concatenate([self._refit(draws, c) for c in block[some]], axis=0)
                return exact.map(lambda field: field[:, hypotheses])

            sums = sums_of(block)
            moments = {
                key: p.moments(s) for (key, p), s in zip(products.items(), sums, strict=False)
            }
            shifts = [cell.shift for cell in cells]
            if refills:
                moments, shifts = values.refilled(moments, shifts, sums[-1])
            tests = self._compare([Arm(moments[i,], s) for i, s in enumerate(shifts)], moments)
            doubtful = np.concatenate([test.has_cancelled for test in tests], axis=1) & varies
            return refit_ill_conditioned(joined(tests), doubtful, refit)

        return evaluate

    def _refit(self, draws: RowDraws, counts: Array) -> Estimates:
        """One draw, about typical values of its own."""
        repeats = counts[draws.units_of(np.arange(self.sample.n_rows))]
        ratios = self.values.ratios(repeats)
        cells = [
            Cell(ratios, rows[repeats[rows] > 0], self.sample.clusters) for rows in self.cell_rows
        ]
        moments = {key: p.moments(p.totals(counts)) for key, p in self._products(cells).items()}
        return joined(self._compare(_as_arms(cells, moments), moments))

    def _cells(self, ratios: list[Ratio]) -> list[Cell]:
        return [Cell(ratios, rows, self.sample.clusters) for rows in self.cell_rows]

    def _products(self, cells: list[Cell]) -> dict[Comparison, Products]:
        products: dict[Comparison, Products] = {(i,): Products(c, c) for i, c in enumerate(cells)}
        for comparison in self.comparisons if self.sample.clusters else []:
            shared = Products(cells[comparison[0]], cells[comparison[1]])
            if len(shared.units):
                products[comparison] = shared
        return products

    @cached_property
    def _linearised(self) -> list[LeastSquares]:
        """Regressions on the arm that have each comparison's estimates, and its rows' influence."""
        arms, solvers = self._arms, []
        for index, comparison, test in zip(self.index, self.comparisons, self._tests, strict=True):
            y = np.full((len(index), self.sample.n_rows), np.nan)
            is_treated = np.zeros(self.sample.n_rows)
            is_treated[self.cells[comparison[0]].rows] = 1
            for number, loadings, sign in zip(comparison, test.loadings, (1, -1), strict=True):
                cell, arm = self.cells[number], arms[number]
                pairs = zip(loadings[:, 0], cell.by_row[RATIOS], strict=True)
                influence = sum(weights[:, None] * variable for weights, variable in pairs)
                residuals = sign * influence * (arm.n_rows / np.sqrt(arm.correction)).T
                y[:, cell.rows] = np.where(cell.by_row[PRESENT], residuals, np.nan)
            y += test.estimates.value.T * is_treated
            y[np.isinf(y)] = np.nan
            for metrics, rows, values in by_missing_rows(
                y, np.arange(len(y)), np.arange(y.shape[1])
            ):
                clusters = self.sample.clusters and Grouping(self.sample.clusters.codes[rows])
                design = Design.empty(rows, index[None, metrics], clusters=clusters, pairs=[(0, 0)])
                design = design.with_columns(
                    outcomes=values[None], tested=is_treated[None, None, rows]
                )
                solvers.append(LeastSquares(design))
        return solvers


def _as_arms(cells: list[Cell], moments: CellMoments) -> list[Arm]:
    return [Arm(moments[i,], cell.shift) for i, cell in enumerate(cells)]
