"""Differences in means and in ratios between arms."""

from collections import defaultdict
from collections.abc import Mapping
from functools import cached_property

import numpy as np

from skwy._data.column import read_numbers
from skwy._data.sample import Sample
from skwy._hypotheses.base import Composite, Kernel, Problem, nulls
from skwy._hypotheses.experiment.algebra import Arm, Outcome, difference, welch_anova
from skwy._hypotheses.experiment.cells import Cell, Metrics, Products
from skwy._hypotheses.experiment.first_order import as_regression, cell_influence
from skwy._hypotheses.experiment.layout import ArmsProblem, Comparison
from skwy._hypotheses.influence import Influence
from skwy._hypotheses.results import Batch
from skwy._hypotheses.sums import Sums
from skwy._resampling.draws import Draws, ErrorDraws, RowDraws
from skwy._utils.typing import Array

Pair = tuple[int, ...]


class MeansProblem(ArmsProblem):
    """`metrics` gives each name with its column, or with its numerator and denominator."""

    def __init__(
        self,
        hypothesis: Comparison,
        sample: Sample,
        metrics: list[tuple[str, tuple[str, ...]]],
        covariates: list[list[str]],
        relative: bool,
    ) -> None:
        super().__init__(hypothesis, sample)
        self._describe(metrics, [name for own in covariates for name in own])
        self.null, self.relative = nulls(hypothesis.null, self.labels), relative
        self.metrics = _read(sample, [columns for _, columns in metrics], covariates)
        self.cells = [Cell(self.metrics, rows, sample.clusters) for rows in self.cell_rows]
        self.products = self._products(self.cells)

    @cached_property
    def _arms(self) -> tuple[list[Arm], dict[Pair, Array]]:
        return _as_arms(self.cells, self.products, [own.totals() for own in self.products.values()])

    @cached_property
    def _outcomes(self) -> list[Outcome]:
        return self._compare(*self._arms)

    def _observe(self) -> Batch:
        return Batch.joined([outcome.batch for outcome in self._outcomes], axis=1)

    def reasons(self) -> Mapping[int, str]:
        reasons: dict[int, str] = {}
        batch, (arms, _) = self.observed, self._arms
        failed = np.isnan(batch.value[0]) | (batch.stderr[0] == 0)
        for place in np.flatnonzero(failed).tolist():
            contest, metric = divmod(place, len(self.metrics.numerators))
            reasons[place] = self._reason([arms[cell] for cell in self.contests[contest]], metric)
        return reasons

    def kernel(self, draws: Draws) -> Kernel | None:
        if not isinstance(draws, ErrorDraws):
            return super().kernel(draws)
        kernel, observed = self._linearised.kernel(draws), self.observed
        assert kernel is not None  # linear models take every kind of errors
        # A fixed factor makes the draw that equals the data give Welch's statistic.
        factor = np.nan_to_num(observed.stderr / self._linearised.observed.stderr, nan=1.0)

        def evaluate(block: Array) -> Batch:
            batch = kernel(block)
            return Batch.of(batch.value, batch.stderr * factor, observed.df, observed.n_obs)

        return evaluate

    def influence(self) -> list[Influence]:
        by_cell = defaultdict(list)
        for number, contest in enumerate(self.contests):
            for cell, loadings in zip(contest, self._outcomes[number].loadings, strict=True):
                by_cell[cell].append((self._places(number), loadings))
        return [cell_influence(self.cells[cell], own) for cell, own in by_cell.items()]

    def residuals(self) -> list[Influence]:
        return self._linearised.residuals()

    def _counts_kernel(self, draws: RowDraws) -> Kernel | None:
        if draws.clusters is not self.sample.clusters:
            return None
        sums = Sums([own.request() for own in self.products.values()])
        varies = self.observed.stderr > 0

        def evaluate(block: Array) -> Batch:
            outcomes = self._compare(*_as_arms(self.cells, self.products, sums(block)))
            batch = Batch.joined([outcome.batch for outcome in outcomes], axis=1).map(np.array)
            delicate = np.concatenate([outcome.delicate for outcome in outcomes], axis=1) & varies
            for draw in np.flatnonzero(delicate.any(axis=1)):
                exact = self._refit(draws, block[draw])
                for field, values in zip(batch[:4], exact[:4], strict=True):
                    field[draw] = values[0]
            return batch

        return evaluate

    def _refit(self, draws: RowDraws, counts: Array) -> Batch:
        """One draw, about typical values of its own."""
        kept = (rows[counts[draws.units_of(rows)] > 0] for rows in self.cell_rows)
        cells = [Cell(self.metrics, rows, self.sample.clusters) for rows in kept]
        products = self._products(cells)
        arms = _as_arms(cells, products, [own.totals(counts) for own in products.values()])
        return Batch.joined([outcome.batch for outcome in self._compare(*arms)], axis=1)

    def _products(self, cells: list[Cell]) -> dict[Pair, Products]:
        products: dict[Pair, Products] = {
            (i,): Products(cell, cell) for i, cell in enumerate(cells)
        }
        for contest in self.contests if self.sample.clusters else []:
            shared = Products(cells[contest[0]], cells[contest[1]])
            if len(shared.units):
                products[contest] = shared
        return products

    def _compare(self, arms: list[Arm], shared: dict[Pair, Array]) -> list[Outcome]:
        return [
            difference(
                [arms[cell] for cell in contest], shared.get(contest), relative=self.relative
            )
            for contest in self.contests
        ]

    def _reason(self, arms: list[Arm], metric: int) -> str:
        if any(arm.n_units[0, metric] == 0 for arm in arms):
            return "empty in an arm"
        if any(arm.total[0, metric] == 0 for arm in arms):
            return "a zero denominator"
        if any(arm.n_units[0, metric] == 1 for arm in arms):
            return f"an arm of one {'cluster' if self.sample.clusters else 'row'}"
        if self.relative and arms[-1].shift[metric, 0] + arms[-1].excess[0, metric, 0] == 0:
            return "the control's mean is 0"
        return "constant"

    @cached_property
    def _linearised(self) -> Composite:
        parts: list[tuple[Array, Problem]] = []
        for number, contest in enumerate(self.contests):
            cells, arms = [self.cells[i] for i in contest], [self._arms[0][i] for i in contest]
            places, outcome = self._places(number), self._outcomes[number]
            parts.append(
                (places, as_regression(self.sample, cells, arms, outcome, self.null[places]))
            )
        return Composite(parts)


class WelchAnovaProblem(MeansProblem):
    """All the arms at once."""

    def kernel(self, draws: Draws) -> Kernel | None:
        return ArmsProblem.kernel(self, draws)

    def residuals(self) -> list[Influence]:
        raise self._lacking("residuals")

    def _pairs(self) -> list[tuple[int, ...]]:
        return [tuple(range(len(self.arms)))]

    def _compare(self, arms: list[Arm], shared: dict[Pair, Array]) -> list[Outcome]:
        return [welch_anova(arms)]


def _as_arms(
    cells: list[Cell], products: dict[Pair, Products], totals: list[Array]
) -> tuple[list[Arm], dict[Pair, Array]]:
    moments = {
        key: own.moments(total) for (key, own), total in zip(products.items(), totals, strict=True)
    }
    return [Arm(moments[i,], cell.shift) for i, cell in enumerate(cells)], moments


def _read(sample: Sample, columns: list[tuple[str, ...]], covariates: list[list[str]]) -> Metrics:
    numerators, *denominators = (sample.matrix(list(names)) for names in zip(*columns, strict=True))
    return Metrics(numerators, next(iter(denominators), None), _covariates(sample, covariates))


def _covariates(sample: Sample, names: list[list[str]]) -> list[Array]:
    """The first covariate of each metric, then the second, with zeros for a metric without."""
    arrays = np.zeros((max(map(len, names), default=0), len(names), sample.n_rows))
    for metric, own in enumerate(names):
        for position, name in enumerate(own):
            arrays[position, metric] = sample.read(name, read_numbers).values
    return list(arrays)
