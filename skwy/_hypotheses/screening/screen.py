"""Classical tests of many complete features on one target, as a single matrix product."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from skwy._data.sample import Sample
from skwy._data.table import SparseTable
from skwy._hypotheses.base import Kernel, Problem
from skwy._hypotheses.influence import Influence
from skwy._hypotheses.linear.problem import LinearProblem
from skwy._hypotheses.linear.shortcuts import DELICATE, nuisance
from skwy._hypotheses.linear.solver import EXACT, Solver, orthonormal
from skwy._hypotheses.projection import Projection
from skwy._hypotheses.results import Batch
from skwy._resampling.draws import Draws, Permutations
from skwy._utils.arrays import chunks, dot, reciprocal
from skwy._utils.typing import Array, Data

#: How many values of X are made dense, or copied, at a time.
CHUNK = 2**20


class Screen(Problem):
    """`regressions(features)` gives the same tests the long way, for what this cannot do."""

    outcomes: Data

    def __init__(
        self,
        design: LinearProblem,
        features: list[str],
        regressions: Callable[[list[str]], Problem],
    ) -> None:
        sample, solver = design.sample, design.solvers[0][1]
        self.features, self.solver, self.regressions = features, solver, regressions
        self.target, self.others = design.spec.regressors[0][0], [*design.spec.adjusters, *features]
        self.df, self.n_terms = float((solver.n_obs - solver.rank)[0]), solver.tested.shape[1]
        # A shuffled basis is still one, unless there are controls or clusters of unequal size.
        self.keeps_basis = not solver.controls.shape[1] and sample.clusters is None
        read = _sparse_features if isinstance(sample.X, SparseTable) else _dense_features
        self.outcomes, self.lengths = read(sample, features, solver)

    @staticmethod
    def suits(design: LinearProblem) -> bool:
        """Whether a regression's design has every row, and is of full rank."""
        solver = design.solvers[0][1]
        is_whole = solver.n_obs == design.sample.n_rows and solver.n_obs > solver.rank
        return bool(is_whole and solver.identified.all())

    def _observe(self) -> Batch:
        identity = np.arange(len(self.solver.model.rows))[None]
        batch = self._estimate(
            identity, lambda features, draws: self.regressions(features).observed
        )
        assert batch is not None  # the design is of full rank
        return batch

    def kernel(self, draws: Draws) -> Kernel | None:
        if not self._shuffles_target(draws):
            return self.regressions(self.features).kernel(draws)
        assert isinstance(draws, Permutations)

        def evaluate(block: Array) -> Batch:
            def long_way(features: list[str], some: Array | slice) -> Batch:
                kernel = self.regressions(features).kernel(draws)
                assert kernel is not None  # only the target moves
                return kernel(block[some])

            return self._estimate(draws.donors(block), long_way) or long_way(
                self.features, slice(None)
            )

        return evaluate

    def projection(self, draws: Draws) -> Projection | None:
        if not isinstance(draws, Permutations) or not self._shuffles_target(draws):
            return None
        return self._projection(lambda block: self._terms(draws.donors(block))[0])

    def influence(self) -> list[Influence]:
        return self.regressions(self.features).influence()

    def residuals(self) -> list[Influence]:
        return self.regressions(self.features).residuals()

    def _shuffles_target(self, draws: Draws) -> bool:
        if not isinstance(draws, Permutations):
            return False
        return self.target in draws.moved and set(draws.moved).isdisjoint(self.others)

    def _projection(self, terms: Callable[[Array], Array | None]) -> Projection:
        return Projection(self.outcomes, terms, self.n_terms, self.df)

    def _terms(self, donors: Array) -> tuple[Array | None, Array]:
        """The shuffled target's basis, as terms × rows × draws, and its first term's length."""
        solver = self.solver
        if self.keeps_basis:
            basis = orthonormal(solver.tested)[0]
            return basis.take(donors.T, axis=1), np.linalg.norm(solver.tested[0, :1], axis=1)
        shuffled, _ = solver.partialled(solver.model.tested[0].take(donors, axis=1).swapaxes(0, 1))
        basis = orthonormal(shuffled)
        lengths = dot(basis, shuffled)
        degenerate = (lengths**2 <= DELICATE * dot(solver.tested, solver.tested)).any()
        return None if degenerate else np.ascontiguousarray(basis.transpose(1, 2, 0)), lengths[:, 0]

    def _estimate(
        self, donors: Array, long_way: Callable[[list[str], Array], Batch]
    ) -> Batch | None:
        terms, length = self._terms(donors)
        if terms is None:
            return None
        projection = self._projection(lambda block: terms)
        fits = np.where(self.lengths > 0, projection.fits(terms, slice(None)).T, np.nan)
        unexplained = projection.unexplained(fits)
        if self.n_terms == 1:
            scale = self.lengths / length[:, None]
            value, stderr = fits * scale, np.sqrt(unexplained / self.df) * scale
        else:
            value, stderr = projection.statistic_of(fits), np.ones(fits.shape)
        delicate = unexplained < DELICATE
        if delicate.any():
            draws, features = (
                np.flatnonzero(delicate.any(axis=1)),
                np.flatnonzero(delicate.any(axis=0)),
            )
            exact = long_way([self.features[j] for j in features], draws)
            value[np.ix_(draws, features)], stderr[np.ix_(draws, features)] = (
                exact.value,
                exact.stderr,
            )
        return Batch.of(value, stderr, self.df, float(donors.shape[1]))


def _dense_features(sample: Sample, features: list[str], solver: Solver) -> tuple[Array, Array]:
    """The features without the controls, scaled to unit length, and their lengths before that."""
    outcomes, lengths = np.empty((len(features), sample.n_rows)), np.empty(len(features))
    for run in chunks(len(features), CHUNK // sample.n_rows):
        shifted = solver.model.with_values(outcomes=sample.matrix(features[run])[None]).outcomes
        (partialled,), (squares,) = solver.partialled(shifted)
        left = dot(partialled, partialled)
        lengths[run] = np.sqrt(left) * (left > EXACT * squares)
        np.multiply(partialled, reciprocal(lengths[run])[:, None], out=outcomes[run])
    return outcomes, lengths


def _sparse_features(sample: Sample, features: list[str], solver: Solver) -> tuple[Data, Array]:
    """The same, but for the controls, which the target's basis is orthogonal to in any case."""
    assert isinstance(sample.X, SparseTable)
    outcomes = sparse.csr_array(sample.X.by_column[:, sample.X.positions(features)].T)
    sizes = np.diff(outcomes.indptr)
    full = sizes == sample.n_rows  # such a column can be shifted, which saves its digits
    outcomes.data[full.repeat(sizes)] -= outcomes.data[outcomes.indptr[:-1][full]].repeat(
        sample.n_rows
    )
    squares, explained = outcomes.power(2).sum(axis=1), outcomes @ nuisance(solver).T
    left = squares - dot(explained, explained)
    lengths = np.sqrt(np.where(left > 1e-12 * squares, left, 0.0))
    outcomes.data *= reciprocal(lengths).repeat(sizes)
    return outcomes, lengths
