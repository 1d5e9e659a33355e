"""Differences in means and in ratios between arms, bound to a sample."""

from collections import defaultdict
from collections.abc import Mapping
from functools import cached_property

import numpy as np

from skwy._data.grouping import Grouping
from skwy._data.sample import Sample
from skwy._hypotheses.arms.layout import ArmsHypothesis, BoundArms, Comparison
from skwy._hypotheses.arms.metrics import Columns, MetricValues
from skwy._hypotheses.info import Caution
from skwy._kernels.arm_shapes import arms_pivot, arms_shape
from skwy._kernels.arm_sums import PRESENT, RATIOS, Cell, Products, Ratio
from skwy._kernels.arm_tests import Arm, ArmsTest, TwoArms, welch_anova
from skwy._kernels.contrasts import each_term, estimate_contrasts
from skwy._kernels.error_shape import ErrorShape
from skwy._kernels.influence import Influence, scaled_residuals
from skwy._kernels.least_squares import Design, LeastSquares, by_missing_rows
from skwy._kernels.residual_draws import residual_kernel
from skwy._kernels.sums import Kernel, refit_ill_conditioned, weighted_sums
from skwy._procedures.distributions import FisherF, ReferenceDistribution
from skwy._procedures.pivots import Pivot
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
        covariates: list[list[Columns]],
        relative: bool,
    ) -> None:
        names = [name for each in covariates for columns in each for name in columns]
        super().__init__(hypothesis, sample, metrics, names)
        self.relative, self.tests_contrasts = relative, False
        self.values = MetricValues(sample, [c for _, c in metrics], covariates, self.cell_rows)
        self.cells = self._cells(self.values.ratios())
        self.products = self._products(self.cells)

    def as_contrasts(self) -> "BoundMeans":
        tested = super().as_contrasts()
        assert isinstance(tested, BoundMeans)
        tested.tests_contrasts = True
        with np.errstate(all="ignore"):
            tested._tests = tested._compare(self._arms, self._moments)
        return tested

    def kernel(self, draws: Draws) -> Kernel | None:
        if not isinstance(draws, ResidualDraws):
            return super().kernel(draws)
        solvers, observed, arm = self._linearised, self.observed.estimates, each_term(["arm"])
        kernel = residual_kernel(solvers, arm, self.observed.null, draws)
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

    def error_shape(self) -> ErrorShape | None:
        pivot, parts = self.observed.pivot, []
        assert pivot is not None
        for index, comparison in zip(self.index, self.comparisons, strict=True):
            cells, arms = [self.cells[c] for c in comparison], [self._arms[c] for c in comparison]
            parts.append((index, arms_shape(cells, arms, pivot.subset(index))))
        return ErrorShape.gather(parts, len(self.null))

    @cached_property
    def _moments(self) -> CellMoments:
        return {key: each.moments(each.totals()) for key, each in self.products.items()}

    @cached_property
    def _arms(self) -> list[Arm]:
        return _as_arms(self.cells, self._moments)

    @cached_property
    def _tests(self) -> list[ArmsTest]:
        return self._compare(self._arms, self._moments)

    def _pivot(self) -> Pivot | None:
        parts = []
        for index, (t, c), shown in zip(self.index, self.comparisons, self._tests, strict=True):
            pair = TwoArms(self._arms[t], self._arms[c], self._moments.get((t, c)))
            cubes = [self.cells[t].influence_cubes, self.cells[c].influence_cubes]
            parts.append(arms_pivot(pair, cubes, shown.estimates, self.null[index], self.relative))
        return Pivot.concatenate(parts, [len(index) for index in self.index])

    def _cautions(self) -> list[Caution]:
        pivot = self.observed.pivot
        is_negative = np.flatnonzero(pivot.baseline < 0).tolist() if pivot else []
        message = (
            "The control's value is negative for {names}, so a positive lift is a fall, and "
            "one-sided tests face the other way. Test the difference, with relative=False."
        )
        return [Caution("negative-baseline", message, is_negative)] if is_negative else []

    def _by_cell(self) -> tuple[Array, Array]:
        means = [arm.means[0, :, 0] for arm in self._arms]
        return np.array(means), np.array([arm.n_rows[0] for arm in self._arms])

    def _rebound(self, sample: Sample) -> BoundArms:
        bound = super()._rebound(sample)
        assert isinstance(bound, BoundMeans)
        bound.tests_contrasts = self.tests_contrasts
        return bound

    def _estimates(self) -> Estimates:
        return _joined(self._tests)

    def _reasons(self) -> Mapping[int, str]:
        arms, reasons = self._arms, {}
        failed = np.isnan(self.observed.value) | (self.observed.estimates.stderr[0] == 0)
        for position in np.flatnonzero(failed).tolist():
            number, metric = divmod(position, self.index.shape[1])
            reasons[position] = self._reason([arms[c] for c in self.comparisons[number]], metric)
        return reasons

    def _reason(self, arms: list[Arm], metric: int) -> str:
        if any(arm.n_units[0, metric] == 0 for arm in arms):
            return "empty in an arm"
        if any(arm.totals[0, metric, 0] == 0 for arm in arms):
            return "a zero denominator"
        if any(arm.n_units[0, metric] == 1 for arm in arms):
            return f"an arm of one {'cluster' if self.sample.clusters else 'row'}"
        if self.relative and arms[-1].means[0, metric, 0] == 0:
            return "the control's mean is 0"
        return "constant"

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
        varies = _joined(self._tests).stderr > 0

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
            return refit_ill_conditioned(_joined(tests), doubtful, refit)

        return evaluate

    def _refit(self, draws: RowDraws, counts: Array) -> Estimates:
        """One draw, about typical values of its own."""
        repeats = counts[draws.units_of(np.arange(self.sample.n_rows))]
        ratios = self.values.ratios(repeats)
        cells = [
            Cell(ratios, rows[repeats[rows] > 0], self.sample.clusters) for rows in self.cell_rows
        ]
        moments = {key: p.moments(p.totals(counts)) for key, p in self._products(cells).items()}
        return _joined(self._compare(_as_arms(cells, moments), moments))

    def _cells(self, ratios: list[Ratio]) -> list[Cell]:
        return [Cell(ratios, rows, self.sample.clusters) for rows in self.cell_rows]

    def _products(self, cells: list[Cell]) -> dict[Comparison, Products]:
        products: dict[Comparison, Products] = {(i,): Products(c, c) for i, c in enumerate(cells)}
        for comparison in self.comparisons if self.sample.clusters else []:
            shared = Products(cells[comparison[0]], cells[comparison[1]])
            if len(shared.units):
                products[comparison] = shared
        return products

    def _compare(self, arms: list[Arm], moments: CellMoments) -> list[ArmsTest]:
        pairs = [TwoArms(arms[t], arms[c], moments.get((t, c))) for t, c in self.comparisons]
        if not self.relative:
            return [pair.contrast() for pair in pairs]
        if self.tests_contrasts:
            return [
                pair.contrast(null) for pair, null in zip(pairs, self.null[self.index], strict=True)
            ]
        return [pair.lift() for pair in pairs]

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

    def error_shape(self) -> None:
        return None

    def _pivot(self) -> None:
        return None

    def _compare(self, arms: list[Arm], moments: CellMoments) -> list[ArmsTest]:
        return [welch_anova(arms)]


def _as_arms(cells: list[Cell], moments: CellMoments) -> list[Arm]:
    return [Arm(moments[i,], cell.shift) for i, cell in enumerate(cells)]


def _joined(tests: list[ArmsTest]) -> Estimates:
    return Estimates.concatenate([test.estimates for test in tests], axis=1)


def _cell_influence(cell: Cell, tests: list[tuple[Array, Array]]) -> Influence:
    """From the index and the loadings of each comparison that the cell is in."""
    index, loadings = (np.concatenate(parts, axis=-1) for parts in zip(*tests, strict=True))
    variables, hypotheses = cell.by_row[RATIOS], np.arange(len(index))
    blocks = [np.zeros((len(index), len(variable))) for variable in variables]
    for block, weights in zip(blocks, loadings[:, 0], strict=True):
        block[hypotheses, hypotheses % block.shape[1]] = weights  # each on its own metric
    return Influence(index, cell.rows, variables, np.hstack(blocks))
