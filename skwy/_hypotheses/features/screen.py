"""Classical tests of many complete features on one target, as a single matrix product."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import sparse

from skwy._data.sample import Sample
from skwy._data.table import SparseTable
from skwy._hypotheses.base import BoundHypothesis
from skwy._hypotheses.linear.bound import BoundRegression
from skwy._kernels.correlations import Correlations
from skwy._kernels.influence import Influence
from skwy._kernels.least_squares import EXACT_FIT_TOL, LeastSquares, orthonormal
from skwy._kernels.sums import CANCELLATION_TOL, Kernel, refit_ill_conditioned
from skwy._procedures.statistics import Estimates, Observed
from skwy._resampling.base import Draws
from skwy._resampling.reassignments import Permutations
from skwy._utils.arrays import chunks, dot, reciprocal
from skwy._utils.typing import Array, Data

#: How many values of X are made dense, or copied, at a time.
CHUNK = 2**20


class Screen(BoundHypothesis):
    """`first` is the regression of one feature on the target.

    ``regressions(features)`` gives those of any features, for what the product cannot do.
    """

    outcomes: Data

    def __init__(
        self,
        first: BoundRegression,
        features: list[str],
        regressions: Callable[[list[str]], BoundHypothesis],
    ) -> None:
        sample, solver = first.spec.sample, first.solvers[0]
        self.first, self.features, self.solver, self.regressions = (
            first,
            features,
            solver,
            regressions,
        )
        self.df, self.n_terms = float((solver.n_obs - solver.rank)[0]), solver.tested.shape[1]
        # A shuffled basis is still one, unless there are controls or clusters of unequal size.
        self.keeps_basis = not solver.controls.shape[1] and sample.clusters is None
        read = _sparse_features if isinstance(sample.X, SparseTable) else _dense_features
        self.outcomes, self.lengths = read(sample, features, solver)

    @staticmethod
    def suits(first: BoundRegression) -> bool:
        """Whether a regression's design has every row, and is of full rank."""
        solver = first.solvers[0]
        is_whole = solver.n_obs == first.spec.sample.n_rows and solver.n_obs > solver.rank
        return bool(is_whole and solver.identified.all())

    @cached_property
    def observed(self) -> Observed:
        identity, zeros = (
            np.arange(len(self.solver.design.rows))[None],
            np.zeros(len(self.features)),
        )
        estimates = self._estimate(identity, lambda bound, draws: bound.observed.estimates)
        assert estimates is not None  # the design is of full rank
        return Observed.of(
            estimates, self.first.observed.distribution.subset(zeros.astype(int)), zeros
        )

    def kernel(self, draws: Draws) -> Kernel | None:
        if not isinstance(draws, Permutations) or not self._shuffles_target(draws):
            return self.regressions(self.features).kernel(draws)

        def evaluate(block: Array) -> Estimates:
            def regress(bound: BoundHypothesis, some: Array | slice) -> Estimates:
                kernel = bound.kernel(draws)
                estimates = kernel(block[some]) if kernel else None
                assert estimates is not None  # only the target moves
                return estimates

            estimates = self._estimate(draws.donors(block), regress)
            return estimates or regress(self.regressions(self.features), slice(None))

        return evaluate

    def correlations(self, draws: Draws) -> Correlations | None:
        if not isinstance(draws, Permutations) or not self._shuffles_target(draws):
            return None
        return self._correlations(lambda block: self._terms(draws.donors(block))[0])

    def influence(self) -> list[Influence]:
        return self.regressions(self.features).influence()

    def residuals(self) -> list[Influence]:
        return self.regressions(self.features).residuals()

    def _shuffles_target(self, draws: Permutations) -> bool:
        spec, moved = self.first.spec, set(draws.moved)
        return spec.regressors[0] in moved and moved.isdisjoint([*spec.covariates, *self.features])

    def _correlations(self, terms: Callable[[Array], Array | None]) -> Correlations:
        return Correlations(self.outcomes, terms, self.n_terms, self.df)

    def _terms(self, donors: Array) -> tuple[Array | None, Array]:
        """The shuffled target's basis, as terms × rows × draws, and its first term's length."""
        solver = self.solver
        if self.keeps_basis:
            basis = orthonormal(solver.tested)[0]
            return basis.take(donors.T, axis=1), np.linalg.norm(solver.tested[0, :1], axis=1)
        shuffled, _ = solver.partial_out(solver.design.tested[0].take(donors, 1).swapaxes(0, 1))
        basis = orthonormal(shuffled)
        lengths = dot(basis, shuffled)
        if (lengths**2 <= CANCELLATION_TOL * dot(solver.tested, solver.tested)).any():
            return None, lengths[:, 0]
        return np.ascontiguousarray(basis.transpose(1, 2, 0)), lengths[:, 0]

    def _estimate(
        self, donors: Array, regress: Callable[[BoundHypothesis, Array], Estimates]
    ) -> Estimates | None:
        """The slope is r |x| / |y|, and its standard error √((1 - r²) / df) |x| / |y|."""
        terms, length = self._terms(donors)
        if terms is None:
            return None
        correlations = self._correlations(lambda block: terms)
        fits = np.where(self.lengths > 0, correlations.fits(terms, slice(None)).T, np.nan)
        unexplained = correlations.unexplained(fits)
        if self.n_terms == 1:
            scale = self.lengths / length[:, None]
            value, stderr = fits * scale, np.sqrt(unexplained / self.df) * scale
        else:
            value, stderr = correlations.statistic_of(fits), np.ones(fits.shape)
        return refit_ill_conditioned(
            Estimates.of(value, stderr, self.df, float(donors.shape[1])),
            unexplained < CANCELLATION_TOL,
            lambda draws, some: regress(self.regressions([self.features[j] for j in some]), draws),
        )


def _dense_features(
    sample: Sample, features: list[str], solver: LeastSquares
) -> tuple[Array, Array]:
    """The features without the controls, scaled to unit length, and their lengths before that."""
    outcomes, lengths = np.empty((len(features), sample.n_rows)), np.empty(len(features))
    for chunk in chunks(len(features), CHUNK // sample.n_rows):
        shifted = solver.design.with_columns(outcomes=sample.matrix(features[chunk])[None]).outcomes
        (partialled,), (squares,) = solver.partial_out(shifted)
        left = dot(partialled, partialled)
        lengths[chunk] = np.sqrt(left) * (left > EXACT_FIT_TOL * squares)
        np.multiply(partialled, reciprocal(lengths[chunk])[:, None], out=outcomes[chunk])
    return outcomes, lengths


def _sparse_features(
    sample: Sample, features: list[str], solver: LeastSquares
) -> tuple[Data, Array]:
    """The same, but for the controls, which the target's basis is orthogonal to in any case."""
    assert isinstance(sample.X, SparseTable)
    outcomes = sparse.csr_array(sample.X.by_column[:, sample.X.positions(features)].T)
    sizes = np.diff(outcomes.indptr)
    full = sizes == sample.n_rows  # such a column can be shifted, which saves its digits
    outcomes.data[full.repeat(sizes)] -= outcomes.data[outcomes.indptr[:-1][full]].repeat(
        sample.n_rows
    )
    squares, explained = outcomes.power(2).sum(axis=1), outcomes @ solver.nuisance_basis().T
    left = squares - dot(explained, explained)
    lengths = np.sqrt(np.where(left > 1e-12 * squares, left, 0.0))
    outcomes.data *= reciprocal(lengths).repeat(sizes)
    return outcomes, lengths
