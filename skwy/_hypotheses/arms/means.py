"""Differences in means and in ratios between arms, bound to a sample."""

from collections import defaultdict
from collections.abc import Mapping
from functools import cached_property

import numpy as np

from skwy._data.column import read_numbers
from skwy._data.grouping import Grouping
from skwy._data.sample import Sample
from skwy._hypotheses.arms.layout import ArmsHypothesis, BoundArms, Comparison
from skwy._kernels.arm_sums import DENOMINATOR, PRESENT, Cell, Metrics, Products
from skwy._kernels.arm_tests import Arm, ArmsTest, difference, welch_anova
from skwy._kernels.contrasts import each_term, estimate_contrasts
from skwy._kernels.influence import Influence, scaled_residuals
from skwy._kernels.least_squares import Design, LeastSquares, by_missing_rows
from skwy._kernels.residual_draws import residual_kernel
from skwy._kernels.sums import Kernel, refit_ill_conditioned, weighted_sums
from skwy._procedures.distributions import FisherF, ReferenceDistribution
from skwy._procedures.statistics import Estimates
from skwy._resampling.base import Draws
from skwy._resampling.residuals import ResidualDraws
from skwy._resampling.rows import RowDraws
from skwy._utils.typing import Array

#: The moments of each cell, under (cell,), and of the clusters that two cells share.
CellMoments = dict[Comparison, Array]


class BoundMeans(BoundArms):
    """`metrics` gives each name with its column, or with its numerator and denominator."""

    def __init__(
        self,
        hypothesis: ArmsHypothesis,
        sample: Sample,
        metrics: list[tuple[str, tuple[str, ...]]],
        covariates: list[list[str]],
        relative: bool,
    ) -> None:
        super().__init__(
            hypothesis, sample, metrics, [name for each in covariates for name in each]
        )
        self.relative = relative
        self.metrics = _read(sample, [columns for _, columns in metrics], covariates)
        self.cells = [Cell(self.metrics, rows, sample.clusters) for rows in self.cell_rows]
        self.products = self._products(self.cells)

    def kernel(self, draws: Draws) -> Kernel | None:
        if not isinstance(draws, ResidualDraws):
            return super().kernel(draws)
        solvers, observed, arm = self._linearised, self.observed.estimates, each_term(["arm"])
        kernel = residual_kernel(solvers, arm, self.null, draws)
        # A fixed factor makes the draw that equals the data give Welch's statistic.
        fits = [(s.design.index, estimate_contrasts(arm, s.fit(), s.design.pairs)) for s in solvers]
        regressed = Estimates.gather(fits, 1, len(self.null))
        factor = np.nan_to_num(observed.stderr / regressed.stderr, nan=1.0)

        def evaluate(block: Array) -> Estimates | None:
            drawn = kernel(block)
            return drawn and Estimates.of(
                drawn.value, drawn.stderr * factor, observed.df, observed.n_obs
            )

        return evaluate

    def influence(self) -> list[Influence]:
        by_cell = defaultdict(list)
        for index, comparison, test in zip(self.index, self.comparisons, self._tests, strict=True):
            for cell, loadings in zip(comparison, test.loadings, strict=True):
                by_cell[cell].append((index, loadings))
        return [_cell_influence(self.cells[cell], tests) for cell, tests in by_cell.items()]

    def residuals(self) -> list[Influence]:
        return [piece for solver in self._linearised for piece in scaled_residuals(solver)]

    @cached_property
    def _moments(self) -> CellMoments:
        return {key: each.moments(each.totals()) for key, each in self.products.items()}

    @cached_property
    def _tests(self) -> list[ArmsTest]:
        return self._compare(self.cells, self._moments)

    def _estimates(self) -> Estimates:
        return _joined(self._tests)

    def _reasons(self) -> Mapping[int, str]:
        arms, reasons = _arms(self.cells, self._moments), {}
        failed = np.isnan(self.observed.value) | (self.observed.estimates.stderr[0] == 0)
        for position in np.flatnonzero(failed).tolist():
            number, metric = divmod(position, len(self.metrics.numerators))
            reasons[position] = self._reason([arms[c] for c in self.comparisons[number]], metric)
        return reasons

    def _reason(self, arms: list[Arm], metric: int) -> str:
        if any(arm.n_units[0, metric] == 0 for arm in arms):
            return "empty in an arm"
        if any(arm.total[0, metric] == 0 for arm in arms):
            return "a zero denominator"
        if any(arm.n_units[0, metric] == 1 for arm in arms):
            return f"an arm of one {'cluster' if self.sample.clusters else 'row'}"
        if self.relative and arms[-1].means[0, metric, 0] == 0:
            return "the control's mean is 0"
        return "constant"

    def _row_kernel(self, draws: RowDraws) -> Kernel | None:
        if draws.clusters is not self.sample.clusters:
            return None
        sums_of = weighted_sums([each.summand() for each in self.products.values()])
        varies = self.observed.estimates.stderr > 0

        def evaluate(block: Array) -> Estimates:
            def refit(some: Array, hypotheses: Array) -> Estimates:
                exact = Estimates.concatenate([self._refit(draws, c) for c in block[some]], axis=0)
                return exact.map(lambda field: field[:, hypotheses])

            sums = zip(self.products.items(), sums_of(block), strict=True)
            tests = self._compare(self.cells, {key: each.moments(s) for (key, each), s in sums})
            doubtful = np.concatenate([test.has_cancelled for test in tests], axis=1) & varies
            return refit_ill_conditioned(_joined(tests), doubtful, refit)

        return evaluate

    def _refit(self, draws: RowDraws, counts: Array) -> Estimates:
        """One draw, about typical values of its own."""
        kept = (rows[counts[draws.units_of(rows)] > 0] for rows in self.cell_rows)
        cells = [Cell(self.metrics, rows, self.sample.clusters) for rows in kept]
        moments = {key: p.moments(p.totals(counts)) for key, p in self._products(cells).items()}
        return _joined(self._compare(cells, moments))

    def _products(self, cells: list[Cell]) -> dict[Comparison, Products]:
        products: dict[Comparison, Products] = {(i,): Products(c, c) for i, c in enumerate(cells)}
        for comparison in self.comparisons if self.sample.clusters else []:
            shared = Products(cells[comparison[0]], cells[comparison[1]])
            if len(shared.units):
                products[comparison] = shared
        return products

    def _compare(self, cells: list[Cell], moments: CellMoments) -> list[ArmsTest]:
        arms = _arms(cells, moments)
        return [
            difference(arms[t], arms[c], moments.get((t, c)), relative=self.relative)
            for t, c in self.comparisons
        ]

    @cached_property
    def _linearised(self) -> list[LeastSquares]:
        """Regressions on the arm that have each comparison's estimates, and its rows' influence."""
        arms, solvers = _arms(self.cells, self._moments), []
        for index, comparison, test in zip(self.index, self.comparisons, self._tests, strict=True):
            y = np.full((len(index), self.sample.n_rows), np.nan)
            is_treated = np.zeros(self.sample.n_rows)
            is_treated[self.cells[comparison[0]].rows] = 1
            for number, loadings, sign in zip(comparison, test.loadings, (1, -1), strict=True):
                cell, arm = self.cells[number], arms[number]
                pairs = zip(loadings[:, 0], cell.by_row[DENOMINATOR:], strict=True)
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


class BoundWelchAnova(BoundMeans):
    """All the arms at once."""

    def kernel(self, draws: Draws) -> Kernel | None:
        return BoundArms.kernel(self, draws)

    def residuals(self) -> list[Influence]:
        raise self._lacking("residuals")

    def _distribution(self, side: Array) -> ReferenceDistribution:
        return FisherF(side, np.full(len(side), len(self.arms) - 1))

    def _pairs(self) -> list[Comparison]:
        return [tuple(range(len(self.arms)))]

    def _compare(self, cells: list[Cell], moments: CellMoments) -> list[ArmsTest]:
        return [welch_anova(_arms(cells, moments))]


def _arms(cells: list[Cell], moments: CellMoments) -> list[Arm]:
    return [Arm(moments[i,], cell.shift) for i, cell in enumerate(cells)]


def _joined(tests: list[ArmsTest]) -> Estimates:
    return Estimates.concatenate([test.estimates for test in tests], axis=1)


def _cell_influence(cell: Cell, tests: list[tuple[Array, Array]]) -> Influence:
    """From the index and the loadings of each comparison that the cell is in."""
    index, loadings = (np.concatenate(parts, axis=-1) for parts in zip(*tests, strict=True))
    variables, hypotheses = cell.by_row[DENOMINATOR:], np.arange(len(index))
    blocks = [np.zeros((len(index), len(variable))) for variable in variables]
    for block, weights in zip(blocks, loadings[:, 0], strict=True):
        block[hypotheses, hypotheses % block.shape[1]] = weights  # each on its own metric
    return Influence(index, cell.rows, variables, np.hstack(blocks))


def _read(sample: Sample, columns: list[tuple[str, ...]], covariates: list[list[str]]) -> Metrics:
    numerators, *denominators = (sample.matrix(list(names)) for names in zip(*columns, strict=True))
    # The first covariate of each metric, then the second, with zeros for a metric without.
    arrays = np.zeros((max(map(len, covariates), default=0), len(covariates), sample.n_rows))
    for metric, names in enumerate(covariates):
        for position, name in enumerate(names):
            arrays[position, metric] = sample.read(name, read_numbers).values
    return Metrics(numerators, next(iter(denominators), None), list(arrays))
